"""What a stop or a cancel has covered does not leave for the exchange, and does not work on there.

A deposed primary that has not heard of the stop may still send on its old session. Whoever stopped
is then told that something is left, and it is cancelled when the next primary finds it.
"""

from typing import NamedTuple

from tests.simulator.day import ACCOUNTS, BUSY
from tests.simulator.violation import Violation
from ydops.exchange.history import order_states
from ydproto.enums import OrderStatus, OrderType


class _Cancel(NamedTuple):
    """A committed stop, cancel_all or cancel. A filter that is empty covers everything."""

    name: str
    epoch: int
    seq: int
    account: str = ""
    instrument: str = ""
    local_id: int = 0

    def covers(self, order):
        return (
            self.account in ("", order.account)
            and self.instrument in ("", order.instrument)
            and self.local_id in (0, order.local_id)
        )


class Stops:
    def __init__(self, world):
        self._world = world
        self._cancels = []
        self._may_follow = []  # single cancels, which may follow their order until the next logon
        self._unlifted = {}  # by the request's ID
        self._in_force = None
        self._sent = {}  # by epoch and local ID: the account
        self._sent_before = {}  # by stop or cancel_all: which of those had left when it was asked
        self._denied = {}  # by epoch and local ID: the request that said that none was left

    def asked(self, name, account):
        self._sent_before[name] = {key for key, its in self._sent.items() if account in ("", its)}

    def committed(self, record, epoch, seq):
        decided, cancel = record.decided, record.cancel_entered
        request = self._world.administrator.requests.get(decided.id)
        if request and request.stop.lift:
            self._unlifted.clear()
            self._in_force = None
        elif request and request.HasField("stop"):
            self._cancels.append(_Cancel(f"stop {request.id}", epoch, seq, request.account))
            self._unlifted[request.id] = self._cancels[-1]
        elif decided.what == "cancel_all" and not decided.answer.error_no:
            account = ACCOUNTS[decided.account]
            self._cancels.append(_Cancel("a cancel_all", epoch, seq, account, BUSY.id))
        elif cancel.local_id and not cancel.error_no:
            self._may_follow.append(_Cancel("its cancel", epoch, seq, local_id=cancel.local_id))
        elif record.HasField("seat_logged_on"):
            day, seat = self._world.safety.state.day, record.seat_logged_on.seat
            live = [it for it in self._may_follow if it.local_id in day.live]
            self._cancels += [it for it in live if day.live[it.local_id].seat == seat]
            self._may_follow = [it for it in live if day.live[it.local_id].seat != seat]

    def acknowledged(self, request):
        self._in_force = self._unlifted.get(request.id, self._in_force)

    def leaves(self, order, epoch, seq):
        """Whether or not it has left before, it is now known not to be at the exchange."""
        stop, what = self._in_force, f"order {order.local_id} leaves after"
        if stop and epoch >= stop.epoch and stop.covers(order):
            raise Violation("stopped", f"{what} {stop.name} was acknowledged")
        for cancel in self._cancels:
            if seq < cancel.seq and epoch >= cancel.epoch and cancel.covers(order):
                raise Violation("cancelled", f"{what} {cancel.name} has committed")
        if order.instrument == BUSY.id:  # the other market pauses, and then refuses cancels
            self._sent[epoch, order.local_id] = order.account

    def arrived(self, line):
        name = self._denied.get((line.epoch, line.local_id))
        if name and line.type == OrderType.LIMIT:
            raise Violation("left working", f"order {line.local_id} arrives after {name} is done")

    def says_none_is_left(self, name):
        if left := self._left_by(name):
            raise Violation("left working", f"{name} says that none is left, but {left} are")
        self._denied.update(dict.fromkeys(self._sent_before[name], name))

    def check_none_is_left(self):
        for name in self._sent_before:
            if left := self._left_by(name):
                raise Violation("left working", f"{name} never cancels orders {left}")

    def _left_by(self, name):
        return [
            it.order.local_id
            for it in order_states(self._world.exchange.events)
            if it.status == OrderStatus.QUEUING
            and (it.order.epoch, it.order.local_id) in self._sent_before[name]
        ]
