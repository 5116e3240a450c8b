"""A client's requests, by whichever path they come: each is decided once, and in its order.

The login connection carries numbered requests without a gap. UDP and XTCP may lose, repeat or
overtake, so one that comes early waits, and the client sends a lost one again by the first path.
A raw sender's requests have no number, and are decided as they come.

A request that must wait for a seat is deferred, and the later ones on its connection wait
behind it. A numbered request or a datagram counts as the login connection's.
"""

from functools import partial

from google.protobuf.message import DecodeError

from ydcluster.consensus.timing import Millis
from ydproto.enums import AccountFlag, OrderFlag
from ydproto.errors import ErrorNo
from ydproto.framing import ProtocolError
from ydproto.generated.client_pb2 import Subscribe
from ydproto.generated.flow_pb2 import Record
from ydproto.generated.request_pb2 import Request
from ydproto.layouts import SIZES, CancelBody, OrderBody, QuoteBody
from ydproto.wire import EARLY_REQUESTS, HEADER_SIZE, Up
from ydserver.clients.cancels_ahead import CancelsAhead
from ydserver.clients.feed import Feed
from ydserver.clients.frames import RawBody, header_of, raw_body, unwrap_resend
from ydserver.clients.roster import Roster
from ydserver.clients.session import MAX_DATAGRAMS, Deferred, Session, Stage
from ydserver.flow import Flow
from ydserver.office import Office
from ydserver.seats.floor import Floor
from ydserver.trading.apply import sweeps
from ydserver.trading.decide.cancels import decide_cancel
from ydserver.trading.decide.case import EVERYBODY
from ydserver.trading.decide.orders import decide_order, decide_quote
from ydserver.trading.decide.traders import restrict
from ydserver.trading.decide.venues import MUST_WAIT
from ydserver.trading.orders import RequestKey
from ydserver.trading.state import Client, Day

_IS_SPECIAL: dict[int, bool] = {
    Up.NORMAL_ORDER: False,
    Up.CANCEL_NORMAL_ORDER: False,
    Up.SPECIAL_ORDER: True,
    Up.CANCEL_SPECIAL_ORDER: True,
}
_LARGEST_DATAGRAM = 128
_RETRY_EVERY: Millis = 20
_LONG_AGO: Millis = 86_400_000
"""An order that is dated so far back is never placed."""
_A_FRAME = 16
"""So many things can be walked through in the time that an order takes."""


class Intake:
    def __init__(
        self, flow: Flow, floor: Floor, roster: Roster, office: Office, feed: Feed
    ) -> None:
        self.toil = 0
        """What requests have cost beyond one frame each, in frames. The desk resets it."""
        self._flow = flow
        self._floor = floor
        self._roster = roster
        self._office = office
        self._feed = feed
        self._sweepers: dict[Session, None] = {}
        """Their later requests wait for a cancel_all that has orders yet to look at."""
        self._deferring: dict[Session, None] = {}
        """Those with a deferred request, the longest waiting first."""
        self._retried_at: Millis = 0
        self._dropped = flow.meters.dropped
        self._dropped.update(
            dict.fromkeys(("key", "size", "overflow", "early", "not_allowed", "tick"), 0)
        )

    def client_of(self, session: Session) -> Client:
        return self._flow.state.day.traders[session.account].clients[session.client]

    def receive_datagram(self, data: bytes, now: Millis) -> bool:
        """Whether it is kept to be decided. It costs little, so that a flood can do no harm."""
        if not HEADER_SIZE <= len(data) <= _LARGEST_DATAGRAM or len(data) != data[0] | data[1] << 8:
            self._dropped["size"] += 1
        elif (session := self._owner(data)) is None:
            self._dropped["key"] += 1
        elif len(session.datagrams) >= MAX_DATAGRAMS:
            self._dropped["overflow"] += 1
        else:
            session.datagrams.append((data, now))
            self._roster.with_input.add(session)
            return True
        return False

    def release(self, now: Millis) -> None:
        """Give a turn to the connections whose wait may be over."""
        if self._deferring:
            self._retry_deferred(now)
        if self._sweepers:
            self._release_sweepers()

    def _retry_deferred(self, now: Millis) -> None:
        is_clear = self._floor.has_room and not self._floor.is_in_doubt
        is_due = is_clear or now - self._retried_at >= _RETRY_EVERY
        if is_due:
            self._retried_at = now
        for connection in list(self._deferring):
            if connection.stage is Stage.CLOSED:
                del self._deferring[connection]
            else:
                self._note_sweeps(connection)
                if is_due:
                    self._roster.with_input.add(connection)

    def _release_sweepers(self) -> None:
        sweeping = sweeps.under_way(self._flow.state.day)
        for session in list(self._sweepers):
            if session.stage is Stage.CLOSED:
                del self._sweepers[session]
            elif session.account not in sweeping:
                del self._sweepers[session]
                session.is_asking = False
                self._roster.with_input.add(session)

    def take_waiting(self, session: Session, most: int) -> int:
        """What was deferred, what came early, and datagrams. Returns the work done, in frames."""
        done = 0
        if session.cancels_ahead:
            done = -(-session.cancels_ahead.search(most * _A_FRAME) // _A_FRAME)
        done += self._take_deferred(session) if session.deferred else 0
        done += self._take_early(session) if session.early else 0
        while session.datagrams and done < most and session.stage is Stage.TRADING:
            if session.deferred:
                break
            self._take_loose(session, session, *session.datagrams.popleft())
            done += 1
        return done

    def take_from_xtcp(self, line: Session, frame: bytes, now: Millis) -> None:
        is_heartbeat = header_of(frame)[0] == Up.HEARTBEAT
        if (session := self._owner(frame)) is None:
            self._dropped["key"] += not is_heartbeat
            return
        if line.account < 0:
            self._roster.admit_line(line, session.account)
        if not is_heartbeat:
            self._take_loose(session, line, frame, now)

    def take(
        self, session: Session, connection: Session, frame: bytes, made_at: Millis, in_order: bool
    ) -> None:
        """`connection` is the XTCP connection that it came by, or else the login itself."""
        kind, request, _ = header_of(frame)
        if kind == Up.SUBSCRIBE and in_order:
            self.toil += len(frame) // _A_FRAME
            self._feed.subscribe(session, Subscribe.FromString(frame[HEADER_SIZE:]))
            return
        if kind == Up.RESEND:
            frame, made_at = unwrap_resend(frame, made_at)
            kind, request, _ = header_of(frame)
        if len(frame) not in SIZES.get(kind, ()) and not (
            kind == Up.REQUEST and in_order and request
        ):
            raise ProtocolError(f"a message of type {kind} and {len(frame)} bytes")
        client = self.client_of(session)
        ahead = request - client.last_request
        if client.is_revoked:
            self._dropped["not_allowed"] += 1
        elif not request:
            self._take_raw(session, connection, kind, frame, made_at)
        elif ahead == 1 and not session.is_busy:
            self._decide(session, session, kind, request, frame, made_at)
            if session.early:
                session.early.pop(request, None)
                self._take_early(session)
        elif ahead <= 0:
            pass  # its answer is among the notifications, or will be
        elif in_order:
            raise ProtocolError(f"request {request} came after {client.last_request}")
        elif ahead <= EARLY_REQUESTS:
            session.early.setdefault(request, (frame, made_at))
        else:
            self._dropped["early"] += 1

    def _owner(self, frame: bytes) -> Session | None:
        session = self._roster.by_key.get(header_of(frame)[2])
        return session if session and session.stage is Stage.TRADING else None

    def _take_loose(
        self, session: Session, connection: Session, frame: bytes, arrived: Millis
    ) -> None:
        """A malformed one does not end the login: whoever sent it is not on that connection."""
        try:
            self.take(session, connection, frame, arrived, in_order=False)
        except (ProtocolError, DecodeError):
            self._dropped["size"] += 1

    def _take_deferred(self, connection: Session) -> int:
        self._note_sweeps(connection)
        session, kind, request, frame, made_at = connection.take_deferred()
        if session.stage is not Stage.TRADING:
            self._dropped["key"] += 1
        elif self.client_of(session).is_revoked:
            self._dropped["not_allowed"] += 1
        else:
            self._decide(session, connection, kind, request, frame, made_at)
        if connection.deferred:
            return 0
        del self._deferring[connection]
        return 1

    def _note_sweeps(self, connection: Session) -> None:
        """A sweep calls off the orders that the account's connections have waiting for a seat."""
        waiting, now = connection.deferred, self._floor.now
        if waiting and connection.sweeps_seen != (sweeps := self._sweeps_of(waiting.session)):
            connection.sweeps_seen, connection.swept_at[waiting.session.account] = sweeps, now
            connection.deferred = waiting._replace(made_at=now - _LONG_AGO)

    def _sweeps_of(self, session: Session) -> int:
        sweeps = self._flow.state.day.sweeps
        return sweeps[session.account] + sweeps[None]

    def _take_early(self, session: Session) -> int:
        client, done = self.client_of(session), 0
        session.early.pop(client.last_request, None)
        while not session.is_busy and (found := session.early.pop(client.last_request + 1, None)):
            self._decide(session, session, header_of(found[0])[0], client.last_request + 1, *found)
            done += 1
        return done

    def _take_raw(
        self, session: Session, connection: Session, kind: int, frame: bytes, made_at: Millis
    ) -> None:
        flags = self._flow.state.day.traders[session.account].ledger.account.flags
        if flags & AccountFlag.RAW_PROTOCOL:
            self._decide(session, connection, kind, 0, frame, made_at)
        else:
            self._dropped["not_allowed"] += 1

    def _decide(
        self,
        session: Session,
        connection: Session,
        kind: int,
        request: int,
        frame: bytes,
        made_at: Millis,
    ) -> None:
        key = session.account, session.client, request
        if kind == Up.REQUEST:
            self._ask_office(session, key, Request.FromString(frame[HEADER_SIZE:]))
            return
        body, ahead = raw_body(kind, frame), connection.cancels_ahead
        if connection.swept_at and made_at < connection.swept_at.get(session.account, made_at):
            made_at = self._floor.now - _LONG_AGO
        if ahead and ahead.calls_off(
            session.key, self.client_of(session).last_request, body, made_at
        ):
            made_at = self._floor.now - _LONG_AGO
        if (record := self._decide_raw(key, kind, body, made_at)) is not None:
            self._flow.record(record)
        else:
            assert connection.deferred is None
            connection.deferred = Deferred(session, kind, request, frame, made_at)
            connection.sweeps_seen = self._sweeps_of(session)
            self._deferring[connection] = None
            if ahead is None:
                is_sweep = partial(self._is_own_sweep, connection)
                connection.cancels_ahead = CancelsAhead(connection.backlog(), is_sweep)

    def _is_own_sweep(self, connection: Session, request: Request) -> bool:
        if connection.stage is not Stage.TRADING or not request.HasField("cancel_all"):
            return False
        day = self._flow.state.day
        own = day.traders[connection.account].ledger.account
        is_own = request.account in ("", own.id) or (own.is_admin and request.account == EVERYBODY)
        return is_own and not day.catalog.check_scope(request.cancel_all.scope)

    def _decide_raw(
        self, key: RequestKey, kind: int, body: RawBody, made_at: Millis
    ) -> Record | None:
        """None if it must wait."""
        day, floor = self._flow.state.day, self._floor
        if isinstance(body, OrderBody):
            if body.group and self._is_in_doubt(key[0], body.group, body.order_ref):
                return None
            self._restrict(key[0], body.instrument)
            record = decide_order(day, floor, key, body, made_at, _wrong_header(kind, body.flag))
            return None if record.order_entered.error_no == MUST_WAIT else record
        if isinstance(body, QuoteBody):
            if body.group and self._is_in_doubt(key[0], body.group, body.order_ref):
                return None
            self._restrict(key[0], body.instrument)
            record = decide_quote(day, floor, key, body, made_at)
            return None if record.quote_entered.bid.error_no == MUST_WAIT else record
        if body.group and self._is_in_doubt(key[0], body.group, body.short_sys_id):
            return None
        error_no = _wrong_header(kind, body.flag) if isinstance(body, CancelBody) else 0
        record = decide_cancel(day, floor, key, body, made_at, error_no)
        return None if record.cancel_entered.error_no == MUST_WAIT else record

    def _is_in_doubt(self, account: int, group: int, order_ref: int) -> bool:
        """True if an order with this OrderRef may be at a seat that has not been read yet."""
        highest = self._flow.state.day.traders[account].max_refs.get(group, 0)
        return order_ref > highest and self._floor.is_in_doubt

    def _restrict(self, account: int, instrument: int) -> None:
        day = self._flow.state.day
        if 0 <= instrument < len(day.catalog.instruments) and (
            restriction := restrict(day, account, instrument, self._flow.wall_time)
        ):
            self._flow.record(restriction)

    def _ask_office(self, session: Session, key: RequestKey, request: Request) -> None:
        def is_wanted() -> bool:
            is_present = session.stage is Stage.TRADING and self._flow.state.day is day
            return is_present and not self.client_of(session).is_revoked

        def go_on(_: object) -> None:
            if request.HasField("cancel_all") and sweeps.under_way(day)[session.account]:
                self._sweepers[session] = None
                return
            session.is_asking = False
            if is_wanted():
                self._roster.with_input.add(session)

        day = self._flow.state.day
        account = day.traders[session.account].ledger.account.id
        if request.WhichOneof("kind") not in ("hold", "change_held"):
            self.toil += 1 + _most_walked(day, session.account) // _A_FRAME
        session.is_asking = True
        self._floor.send_first()
        self._office.take(request, key, f"{account} at {session.host}", is_wanted, go_on)


def _most_walked(day: Day, account: int) -> int:
    trader = day.traders[account]
    if trader.ledger.account.is_admin:
        return len(day.live) + len(day.held.by_id) + len(day.traders)
    return len(trader.live) + len(day.held.of_account.get(account, ()))


def _wrong_header(kind: int, flag: int) -> int:
    is_special = flag > OrderFlag.QUOTE_DERIVED
    return (
        0 if _IS_SPECIAL.get(kind, is_special) == is_special else ErrorNo.ORDER_FLAG_NOT_SUPPORTED
    )
