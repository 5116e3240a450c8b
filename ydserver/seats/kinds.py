"""Finding the code for a seat's `kind`: ours, or a third party's by its entry point."""

from collections.abc import Sequence
from importlib.metadata import EntryPoint, entry_points

from ydcluster.config import SeatConfig
from ydproto.errors import SetupError
from ydserver.seats.seat import SeatKind

GROUP = "ydserver.seats"

Seats = Sequence[tuple[SeatConfig, SeatKind]]

_MEMBERS = "wants_orders", "busts_trades", "refusal", "connect"
_FLAGS = "wants_orders", "busts_trades", "echoes_tags"
_OURS = {
    "simulated": "ydserver.seats.simulated:SimulatedKind",
    "fix": "ydserver.seats.fix:FixKind",
    "ctp": "ydserver.seats.ctp.seat:CtpKind",
}


def kinds_of(configs: Sequence[SeatConfig]) -> Seats:
    """Makes every seat's kind. Raises SetupError, also if two would book the same orders."""
    seats = [(seat, kind_of(seat)) for seat in configs]
    owners: dict[str, str] = {}
    for seat, kind in seats:
        for name in getattr(kind, "follows", ()):
            if owners.setdefault(name, seat.name) != seat.name:
                raise SetupError(
                    f"The seats {owners[name]} and {seat.name} both follow {name}, so each would"
                    " book the other's orders.\nRemove one of them."
                )
    return seats


def kind_of(seat: SeatConfig) -> SeatKind:
    """Loads and makes a seat's kind, and checks its members. Raises SetupError."""
    if seat.kind in _OURS:
        point = EntryPoint(seat.kind, _OURS[seat.kind], GROUP)
    elif seat.kind in (installed := entry_points(group=GROUP)).names:
        point = installed[seat.kind]
    else:
        known = ", ".join(sorted({*_OURS, *installed.names}))
        raise SetupError(
            f"seats.{seat.name}.kind is {seat.kind!r}, and the kinds installed are {known}.\n"
            "Correct it, or install the package that provides it."
        )
    try:
        make = point.load()
    except (ImportError, AttributeError) as error:
        raise SetupError(
            f"The seat kind {seat.kind!r} does not load: {error}.\nInstall its package again."
        ) from None
    kind: SeatKind = make(seat)
    if lacking := [name for name in _MEMBERS if not hasattr(kind, name)]:
        raise SetupError(
            f"The seat kind {seat.kind!r} lacks {', '.join(lacking)}.\n"
            "Install a release of its package that is written for this one."
        )
    # A compiled ydServer would otherwise fail at the first report, or the first order.
    if mistyped := [name for name in _FLAGS if not isinstance(getattr(kind, name, False), bool)]:
        raise SetupError(
            f"In the seat kind {seat.kind!r}, {', '.join(mistyped)} must be True or False.\n"
            "Install a release of its package that is written for this one."
        )
    return kind
