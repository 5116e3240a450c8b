"""All the seats together: which one takes an order, and what they hear of the market. No I/O."""

import logging
from collections.abc import Callable, Mapping, Sequence

from ydbooks.order import Ticket
from ydcluster.config import SeatConfig, Trading
from ydcluster.consensus.node import Node
from ydcluster.consensus.timing import Millis
from ydproto import releases
from ydproto.enums import SeatSelection
from ydproto.errors import ErrorNo
from ydproto.generated.client_pb2 import SeatInfo
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.flow_pb2 import Decided, LocalIdsSkipped, Record
from ydproto.generated.seat_pb2 import SeatOrder, Tick
from ydserver.flow import Flow
from ydserver.market import Market
from ydserver.marks import MarkWriter
from ydserver.seats.requests import write_ticket
from ydserver.seats.seat import SeatKind, SeatNews
from ydserver.seats.simulated import SimulatedKind
from ydserver.seats.takeover import Stage, Takeover
from ydserver.seats.validation import is_sound_segment, is_sound_tick
from ydserver.trading.apply import sweeps
from ydserver.trading.decide.send_first import MOST_AHEAD
from ydserver.trading.decide.venues import MUST_WAIT, Route
from ydserver.trading.orders import Order

logger = logging.getLogger(__name__)

Seats = Sequence[tuple[SeatConfig, SeatKind]]
_FIRST_BACK_OFF: Millis = 5000
_LONGEST_BACK_OFF: Millis = 30_000


class Floor:
    def __init__(self, node: Node, flow: Flow, seats: Seats, settings: Trading) -> None:
        self.settings = settings
        self.market = Market()
        self.takeovers: Mapping[str, Takeover] = {
            config.name: Takeover(node, flow, config, kind, self._hear) for config, kind in seats
        }
        self.on_tick: Callable[[str, int, Tick], None] = lambda *_: None
        self.now: Millis = 0
        self._node = node
        self._flow = flow
        self._day = flow.state.day
        self._marks = MarkWriter(flow)
        self._all = list(self.takeovers.values())
        self._by_exchange: dict[str, list[Takeover]] = {}
        self._last_chosen: dict[str, int] = {}
        self._open: list[Takeover] = []
        self._submitted: int | None = None
        self._has_skipped = False
        self._swept_at = 0
        # With two seats, an order on one could rest on an unrecorded order on the other.
        echoes_tags = len(seats) == 1 and getattr(seats[0][1], "echoes_tags", False)
        flow.sends_first = settings.send_first and echoes_tags

    @property
    def is_trading(self) -> bool:
        return any(seat.stage is Stage.OPEN for seat in self._all)

    @property
    def is_reachable(self) -> bool:
        return any(seat.stage is not Stage.DOWN for seat in self._all)

    @property
    def is_in_doubt(self) -> bool:
        return any(seat.is_in_doubt for seat in self._all)

    @property
    def is_recovering(self) -> bool:
        """Clients are kept out meanwhile, unless the seat is out of reach for long."""
        return not self._has_skipped and self.is_in_doubt

    @property
    def has_room(self) -> bool:
        """True if no order would have to wait for a full seat. A jammed one counts as closed."""
        return all(seat.has_room or seat.is_jammed for seat in self._all)

    @property
    def has_work(self) -> bool:
        if self._submitted is not None and self._submitted < self._flow.state.last_serial:
            return True
        return any(seat.has_more_to_send(self.now) for seat in self._all)

    def back_off(self, crashes: int, now: Millis) -> None:
        """A seat may be what crashes each primary. Meanwhile this one can serve the kill switch."""
        if crashes > 1:
            pause = min(_FIRST_BACK_OFF << min(crashes - 2, 8), _LONGEST_BACK_OFF)
            logger.error(
                "the primary here has crashed %d times; no logon for %d ms", crashes, pause
            )
            for seat in self._all:
                seat.hold_back(now + pause, f"ydServer has crashed {crashes} times in a row")

    def is_open(self, seat: str) -> bool:
        return self.takeovers[seat].takes_orders

    def describe(self) -> str:
        if len(self._all) == 1:
            return self._all[0].describe()
        return "; ".join(f"{seat.describe()} ({seat.name})" for seat in self._all)

    def seat_infos(self, account: str) -> list[SeatInfo]:
        return [
            SeatInfo(
                exchange=exchange,
                connection=connection,
                up=seat.takes_orders,
                name=seat.name,
                usable=_may_use(seat, account),
                insert_flow_control=seat.config.insert_flow_control,
                cancel_flow_control=seat.config.cancel_flow_control,
            )
            for exchange in self._flow.state.day.catalog.exchanges
            for connection, seat in enumerate(self._seats_of(exchange))
        ]

    def step(self, now: Millis) -> bool:
        """Whether a seat has opened or closed."""
        self.now, state = now, self._flow.state
        if not self._flow.is_leading:
            self._day = state.day
            return False
        if self._day is not state.day:
            self._day = state.day
            self.market.quote_requests.clear()
            self._marks.start_day()
            for seat in self._all:
                seat.dropped("a new trading day has opened")
        self._marks.step()
        if state.day.walks and self._flow.is_committed(self._swept_at):
            more = Decided(by="a sweep", what="its next orders", sweep_goes_on=True)
            more.at_once = sweeps.AT_ONCE
            self._swept_at = self._flow.record(Record(decided=more))
        self._submit()
        for seat in self._all:
            seat.step(now)
        patience = self._node.timing.max_resend_age
        if self.is_recovering and any(seat.closed_for(now) >= patience for seat in self._all):
            self._has_skipped = True
            skipped = LocalIdsSkipped(last_local_id=state.day.last_local_id + MOST_AHEAD)
            self._flow.record(Record(local_ids_skipped=skipped))
        was_open, self._open = self._open, [seat for seat in self._all if seat.takes_orders]
        self.market.version += was_open != self._open
        return was_open != self._open

    def send_first(self) -> None:
        """Before a request that may be a sweep: an order that need not wait leaves ahead of it."""
        if self._flow.sends_first and self._day is self._flow.state.day:
            self._submit()
            self._all[0].send_now(self.now)

    def _submit(self) -> None:
        # What this primary inherited may be at the exchange already, until a takeover says not.
        state = self._flow.state
        first = state.last_serial if self._submitted is None else self._submitted
        self._submitted = state.last_serial
        for serial in range(first + 1, state.last_serial + 1):
            request = state.unanswered.get(serial)
            if request is not None and request.order.seat in self.takeovers:
                self.takeovers[request.order.seat].submit(request)

    def _hear(self, seat: Takeover, news: SeatNews) -> None:
        day, market, ticked = self._flow.state.day, self.market, list[int]()
        catalog = day.catalog
        if news.logged_on:
            priced = (it for it in map(catalog.contract, catalog.in_use) if it.last is not None)
            served = (it.instrument for it in priced if seat.serves(it.instrument.exchange))
            self._marks.stale.update([it.ref for it in served if not self.has_prices(it)])
        for tick in news.ticks:
            if (instrument := catalog.refs.get(tick.instrument)) is None:
                continue
            if is_sound_tick(tick):
                market.hear_tick(day, instrument, tick, seat.stage is Stage.OPEN)
                self.on_tick(seat.name, instrument, tick)
                ticked.append(instrument)
            else:
                self._flow.meters.dropped["tick"] += 1
        if ticked:
            self._marks.hear(ticked)
        for segment in filter(is_sound_segment, news.segments):
            market.hear_segment(catalog, segment, filter(seat.serves, catalog.exchanges))
        for request in news.quote_requests:
            market.hear_quote_request(catalog, request)

    # What decisions ask

    def seat_count(self, exchange: str) -> int:
        return len(self._seats_of(exchange))

    def status(self, instrument: Instrument) -> int | None:
        for seat in self._seats_of(instrument.exchange):
            if seat.takes_orders:
                return self.market.status(instrument)
        return None

    def has_prices(self, instrument: Instrument) -> bool:
        day, seats = self._flow.state.day, self._seats_of(instrument.exchange)
        if instrument.ref in self._marks.stale:
            return False
        if not seats or any(seat.stage is Stage.OPEN for seat in seats):
            return True
        heard_at = [seat.open_at for seat in seats if seat.open_at is not None]
        is_marked = instrument.ref in day.marks or day.rules >= releases.MARKED_ALL_DAY
        if is_marked and instrument.exchange in day.marked_at:
            heard_at.append(day.marked_at[instrument.exchange])
        oldest = self._flow.wall_time() - self.settings.max_price_age * 1000
        return any(at > oldest for at in heard_at)

    def latest_request_for_quote(self, instrument: int) -> int:
        return self.market.quote_requests.get(instrument, 0)

    def can_call_off(self, order: Order, made_at: Millis) -> bool:
        seat = self.takeovers.get(order.seat)
        return seat is not None and seat.can_call_off(order, made_at)

    def route_cancel(self, order: Order, made_at: Millis) -> int:
        """A cancel uses its order's seat, and waits for it however long it is down."""
        if (seat := self.takeovers.get(order.seat)) is None:
            return ErrorNo.INVALID_CONNECTION_ID
        if not seat.has_room_to_cancel(order.key[0]):
            return MUST_WAIT
        if not seat.cancels.has_room(self.now):
            return ErrorNo.FLOW_CONTROL
        seat.accept_cancel(order, made_at, self.now)
        return 0

    def route(
        self,
        account: int,
        instrument: Instrument,
        tickets: Sequence[Ticket],
        selection: int,
        asked: int,
        made_at: Millis,
    ) -> Route:
        now, patience, exchange = self.now, self._node.timing.max_resend_age, instrument.exchange
        seats = self._seats_of(exchange)
        if selection != SeatSelection.ANY and not 0 <= asked < len(seats):
            return Route(error_no=ErrorNo.INVALID_CONNECTION_ID)
        if self._has_skipped and self.is_in_doubt:
            return Route(error_no=ErrorNo.CANNOT_SEND_TO_EXCHANGE)
        best, chosen, error_no = (True, 0), -1, int(ErrorNo.CANNOT_SEND_TO_EXCHANGE)
        for connection in (
            self._scan(exchange, selection, asked) if now - made_at < patience else ()
        ):
            seat = seats[connection]
            # An order may wait for a seat that has only just closed: a takeover is quick.
            if seat.closed_for(now) >= patience or not self._is_for(seat, account):
                continue
            if seat.is_jammed:
                continue
            if refusal := self._refusal(seat, account, tickets):
                error_no = error_no if error_no in (ErrorNo.FLOW_CONTROL, MUST_WAIT) else refusal
            elif not seat.has_room_for(account):
                error_no = MUST_WAIT
            elif not seat.inserts.has_room(now):
                error_no = error_no if error_no == MUST_WAIT else ErrorNo.FLOW_CONTROL
            elif (rank := (seat.stage is not Stage.OPEN, seat.marks.waiting)) < best or chosen < 0:
                best, chosen = rank, connection
        if chosen < 0:
            return Route(error_no=error_no)
        seats[chosen].inserts.count(now)
        if selection == SeatSelection.ANY:
            self._last_chosen[exchange] = chosen
        return Route(seats[chosen].name, chosen)

    def _scan(self, exchange: str, selection: int, asked: int) -> Sequence[int]:
        """The seats to try, the first among equals first."""
        count = len(self._seats_of(exchange))
        if selection == SeatSelection.FIXED:
            return (asked,)
        if count <= 1:
            return range(count)
        if selection == SeatSelection.ANY:
            ranking = self._flow.state.day.rankings.get(exchange)
            if ranking and len(ranking.connections) == count:
                age = self._flow.wall_time() - ranking.wall_time
                if age < self.settings.max_select_connection_gap * 1000:
                    return ranking.connections
            asked = self._last_chosen.get(exchange, -1) + 1
        return [(asked + step) % count for step in range(count)]

    def _seats_of(self, exchange: str) -> list[Takeover]:
        if exchange not in self._by_exchange:
            self._by_exchange[exchange] = [seat for seat in self._all if seat.serves(exchange)]
        return self._by_exchange[exchange]

    def _is_for(self, seat: Takeover, account: int) -> bool:
        traders = self._flow.state.day.traders
        return not seat.config.accounts or _may_use(seat, traders[account].ledger.account.id)

    def _refusal(self, seat: Takeover, account: int, tickets: Sequence[Ticket]) -> int:
        if isinstance(seat.kind, SimulatedKind):
            return 0  # it carries everything, so the order need not be written out twice
        for ticket in tickets:
            order = SeatOrder()
            write_ticket(order, self._flow.state.day, account, ticket)
            try:
                error_no = seat.kind.refusal(order)
            except Exception:  # or the client's next try would kill the next primary too
                logger.exception("seat %s has failed on an order", seat.name)
                error_no = ErrorNo.SEND_ERROR
            if error_no:
                return error_no
        return 0


def _may_use(seat: Takeover, account: str) -> bool:
    return not seat.config.accounts or account in seat.config.accounts
