"""The rule that nothing new reaches the exchange between an acknowledged stop and its lift.

An order that was already on the wire may still arrive. That excuse ends with the seat's next logon,
and with the arrival of any order, whoever's, that was asked for after the stop was acknowledged.
"""

from collections.abc import Iterator

from ydops.exchange import audit
from ydops.lab.chaos.checks.evidence import LIFT, STOP, Act, Evidence
from ydops.lab.promises import Finding

NAME = "A stop stops"


def check(evidence: Evidence) -> Finding:
    faults: list[str] = []
    stops, lifted = 0, dict[str, int]()
    for act in reversed(evidence.acts):
        if act.kind == LIFT and not act.error_no:
            lifted[act.account] = act.sent_place
        elif act.kind == STOP and act.is_done:
            stops += 1
            faults[:0] = _new_orders(evidence, act, lifted.get(act.account, len(evidence.events)))
    return NAME, f"{stops:,} stops", faults


def _new_orders(evidence: Evidence, stop: Act, end: int) -> Iterator[str]:
    drained: set[str] = set()
    """The seats on which nothing from before the stop can still be on its way."""
    for place in range(stop.answered_place, end):
        line, call = evidence.events[place], evidence.calls.get(place)
        if isinstance(line, audit.Logon):
            drained.add(line.seat)
        elif isinstance(line, audit.Order) and not line.external:
            if call and call.sent_at > (stop.answered_at or 0.0):
                drained.add(line.seat)
            if line.account == stop.account and line.seat in drained:
                name = f"order {call.order_ref}" if call else f"local ID {line.local_id}"
                yield f"{stop.account}: {name} reached the exchange after the stop"
