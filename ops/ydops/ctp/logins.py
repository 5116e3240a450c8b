"""A configuration's CTP seats, and what to tell the user when a login to one fails."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Final

from ydcluster.config import SeatConfig
from ydproto.errors import SetupError
from ydserver.seats.ctp import options
from ydserver.seats.ctp.options import Settings
from ydserver.seats.ctp.records import BAD_CREDENTIALS
from ydserver.seats.ctp.terminal import CtpError

TOO_MANY_SESSIONS: Final = 60


def ctp_seats(seats: Sequence[SeatConfig]) -> list[Settings]:
    if found := [options.read(seat) for seat in seats if seat.kind == "ctp"]:
        return found
    raise SetupError(
        'The configuration has no seat with kind = "ctp".\n'
        "Add one, as docs/operators/ctp.md describes."
    )


@contextmanager
def explaining(settings: Settings) -> Iterator[None]:
    """Turns a refusal or a lost connection into a SetupError that says what to do."""
    where = f"Seat {settings.seat}, at {settings.address}"
    try:
        yield
    except CtpError as refusal:
        if refusal.error in BAD_CREDENTIALS:
            advice = "Correct the login before you try again: a few wrong passwords lock the user."
        elif refusal.error == TOO_MANY_SESSIONS:
            advice = "Stop the cluster, and any other program that has this login."
        else:
            advice = "Try again while the front is open, or ask the broker about that error."
        raise SetupError(f"{where}: {refusal}.\n{advice}") from None
    except ConnectionError as error:
        raise SetupError(
            f"{where}: {error}.\nCheck that the front is open at this hour, its address, and the "
            "options `production` and `answer_timeout`. Then run this again."
        ) from None
