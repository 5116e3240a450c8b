"""The front's file in the exchange's folder: its users, its investors and its switches."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec

from ydproto.errors import SetupError
from ydproto.text import NotText, decode

FILE = "ctp-front.json"
BROKER_ID, APP_ID, AUTH_CODE = "9999", "yd_test", "0" * 16

_Count = Annotated[int, msgspec.Meta(ge=1)]
_Millis = Annotated[int, msgspec.Meta(ge=0)]


class Switches(msgspec.Struct, forbid_unknown_fields=True, frozen=True):
    """How the front behaves. Each can be changed while it runs."""

    # What is not known of real fronts, in the order of the probe's six questions.
    max_sessions: _Count = 6
    linger_ms: _Millis = 0  # how long a session outlives its socket
    silence_ms: _Count = 120_000  # after which a silent connection is dropped
    user_sessions: Literal["live", "stale", "own_front", "refused"] = "live"
    marker: Literal["private", "dialog", "early"] = "private"
    numbers: Literal["same", "differ", "none"] = "same"
    queued: Literal["dropped", "carried_out"] = "dropped"
    memo_in: tuple[Literal["replays", "queries", "refusals"], ...] = (
        "replays",
        "queries",
        "refusals",
    )

    requests_per_second: _Count = 1000
    queries_per_second: _Count = 100
    orders_per_second: _Count = 1_000_000
    wrong_passwords: _Count = 6  # so many in a row lock the user
    query_lag_ms: _Millis = 0
    stream_lag_ms: _Millis = 0
    exchange_lag_ms: _Millis = 0
    lose_answers: bool = False
    deaf: bool = False
    hours: Literal["open", "dropping", "silent", "error_1", "error_7", "error_8"] = "open"


class Carried(msgspec.Struct, forbid_unknown_fields=True):
    """Lots that an investor holds at the start of the first day."""

    instrument: str
    long: bool
    volume: _Count
    price: float
    hedge: str = "1"
    open_date: str = ""


class Investor(msgspec.Struct, forbid_unknown_fields=True):
    balance: float
    lots: list[Carried] = []


class User(msgspec.Struct, forbid_unknown_fields=True):
    """A login. One whose name is not an investor's is an operator."""

    password: str
    investors: list[str]
    max_sessions: _Count | None = None  # in place of the switch


class Setup(msgspec.Struct, forbid_unknown_fields=True):
    port: Annotated[int, msgspec.Meta(ge=0, le=65535)]
    trading_day: int
    investors: dict[str, Investor]
    users: dict[str, User]
    broker_id: str = BROKER_ID
    app_id: str = APP_ID
    auth_code: str = AUTH_CODE
    switches: Switches = Switches()
    instruments: list[bytes] = []
    """Each an encoded Instrument, for the rates and terms that the exchange does not list."""


def write_setup(folder: Path, setup: Setup) -> None:
    (folder / FILE).write_bytes(msgspec.json.format(msgspec.json.encode(setup)) + b"\n")


def read_setup(folder: Path) -> Setup | None:
    """None if the exchange has no CTP front."""
    path = folder / FILE
    try:
        setup = msgspec.json.decode(decode(path.read_bytes())[0], type=Setup)
    except FileNotFoundError:
        return None
    except (OSError, ValueError, NotText) as error:
        raise SetupError(f"Cannot read {path}: {error}.\nCorrect it, as UTF-8 JSON.") from None
    for name, user in setup.users.items():
        if unknown := [each for each in user.investors if each not in setup.investors]:
            raise SetupError(
                f"In {path}, user {name} has the unknown investor {unknown[0]}.\n"
                "Add it to `investors`."
            )
    return setup
