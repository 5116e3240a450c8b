"""The exchange's folder: its instrument list, its audit log and its lock."""

import fcntl
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec

from ydops.exchange.listing import Listing, fault_in, listings_of
from ydproto.errors import SetupError
from ydproto.generated import day_pb2

INSTRUMENTS = "instruments.json"
AUDIT = "audit.jsonl"
LOCK = "lock"
FORMAT = 1


class _Header(msgspec.Struct):
    format: int


class _InstrumentList(_Header):
    instruments: list[Listing]


def create(folder: Path, instruments: Sequence[day_pb2.Instrument]) -> None:
    listings = listings_of(instruments)
    if fault := fault_in(listings):
        raise SetupError(f"The exchange cannot list these instruments: {fault}.\nCorrect them.")
    text = msgspec.json.format(msgspec.json.encode(_InstrumentList(FORMAT, listings))) + b"\n"
    try:
        if (folder / INSTRUMENTS).exists() or (folder / AUDIT).exists():
            raise SetupError(f"{folder} already holds an exchange.\nChoose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / AUDIT).touch()
        (folder / LOCK).touch()
        (folder / INSTRUMENTS).write_bytes(text)
    except OSError as error:
        raise SetupError(
            f"Cannot create the exchange's folder {folder}: {error.strerror}.\n"
            "Choose a folder that you can write to."
        ) from None


def read_listings(folder: Path) -> list[Listing]:
    path = folder / INSTRUMENTS
    try:
        text = path.read_bytes()
        version = msgspec.json.decode(text, type=_Header).format
        if version > FORMAT:
            raise SetupError(
                f"{path} has format {version}, but this release reads only format {FORMAT}.\n"
                "Run the newer release that wrote it."
            )
        listings = msgspec.json.decode(text, type=_InstrumentList).instruments
        fault = fault_in(listings)
    except OSError as error:
        raise SetupError(
            f"Cannot read the exchange's instrument list {path}: {error.strerror}.\n"
            "Check the path; ydctl init creates the folder."
        ) from None
    except (ValueError, RecursionError) as error:
        fault = str(error)
    if fault:
        raise SetupError(
            f"{path} is damaged: {fault}.\n"
            "Restore it, or start afresh with ydctl init in a new folder."
        )
    return listings


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps a second exchange out. The kernel lets go of the lock when the process dies."""
    try:
        file = (folder / LOCK).open("ab")
    except OSError as error:
        raise SetupError(
            f"Cannot open {folder / LOCK}: {error.strerror}.\nMake the folder writable."
        ) from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(f"Another exchange is running on {folder}.\nStop it first.") from None
        yield
