"""`ydctl ctp probe`: tries at a real front the six things on which the CTP seat relies."""

import asyncio
import os
import secrets
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count, pairwise
from pathlib import Path
from time import monotonic
from typing import Any

from ydcluster.config import Address
from ydops.ctp.findings import Findings
from ydops.ctp.logins import TOO_MANY_SESSIONS
from ydproto.enums import OrderType
from ydproto.errors import SetupError
from ydproto.generated.seat_pb2 import SeatOrder
from ydserver.seats.ctp import requests
from ydserver.seats.ctp.library import Resume
from ydserver.seats.ctp.options import Settings
from ydserver.seats.ctp.records import Callback, Fields, Session, price_of, session_of
from ydserver.seats.ctp.terminal import CtpError, Terminal

MAX_BURST = 60
"""The most cancels that are sent at once to fill the front's queue."""

_CANCEL_REFUSED = "OnErrRtnOrderAction"
_PRIVATE = ("OnRtnOrder", "OnRtnTrade", "OnErrRtnOrderInsert", _CANCEL_REFUSED)
_SHORT_WAIT = 30.0
"""The seconds that a closed session is given to end, when the user gives no wait."""


@dataclass(frozen=True)
class Plan:
    """What the user allows."""

    wait: float
    """How many seconds to give a dead session to end. With 0, silence is not tried."""
    other_front: Address | None = None
    burst: bool = False
    order: str | None = None


class _Recording(Terminal):
    """A terminal that also keeps the answers to its requests."""

    async def ask(self, name: str, **fields: Any) -> list[Fields]:
        answer = "OnRsp" + name.removeprefix("Req")
        try:
            rows = await super().ask(name, **fields)
        except CtpError as refusal:
            self.callbacks.append(Callback(answer, {}, refusal.error, str(refusal)))
            raise
        self.callbacks.extend(Callback(answer, row) for row in rows)
        return rows

    @property
    def session(self) -> Session:
        return session_of(self.login)


class Probe:
    def __init__(self, settings: Settings, plan: Plan, say: Callable[[str], None]) -> None:
        self.findings = Findings()
        self.callbacks: list[list[Callback]] = []
        """What each connection received."""
        self._settings, self._plan, self._say = settings, plan, say
        self._other = replace(settings, address=plan.other_front or settings.address)
        self._mark = secrets.token_hex(6)
        self._numbers = count(1)
        self._instrument: Fields = {}
        self._has_logged_in = False

    async def run(self) -> Findings:
        self._say("Logging in, and cancelling an order that does not exist...")
        async with self._logged_in(self._settings, "restart") as first:
            self._instrument = await self._choose_instrument(first)
            if self._plan.order:
                self._say(f"Placing an FAK order for one lot of {self._plan.order}...")
                await self._try_memo(first)
            marker = await self._try_marker(first)
            self._say("Logging in a second time, and closing the first session...")
            await self._try_second_session(first)
        async with self._logged_in(self._other, "restart") as second:
            await self._try_replay(first, second, marker)
        if self._plan.burst:
            self._say("Closing a session whose requests are waiting in the front...")
            await self._try_queue()
        if self._plan.wait and self.findings.fence != "none":
            self._say(f"Letting a session fall silent, for up to {self._plan.wait:g} s...")
            await self._try_silence()
        return self.findings

    # Sessions: questions 1 and 2

    @asynccontextmanager
    async def _connected(
        self, settings: Settings, resume: Resume = "quick"
    ) -> AsyncIterator[_Recording]:
        async with _Recording.connected(settings, resume) as terminal:
            self.callbacks.append(terminal.callbacks)
            yield terminal

    @asynccontextmanager
    async def _logged_in(
        self, settings: Settings, resume: Resume = "quick"
    ) -> AsyncIterator[_Recording]:
        """A new session. An earlier one of ours may first have to end."""
        async with self._connected(settings, resume) as terminal:
            if self._has_logged_in:
                await self._seconds_until(lambda: _is_admitted(terminal))
            if not terminal.login:
                await terminal.log_in()
            self._has_logged_in = True
            yield terminal

    async def _seconds_until(self, is_done: Callable[[], Awaitable[bool]]) -> float | None:
        """How long it took, or None if it did not happen within the wait."""
        start = monotonic()
        while not await is_done():
            if monotonic() - start > (self._plan.wait or _SHORT_WAIT):
                return None
            await asyncio.sleep(self._settings.options.retry_interval)
        return round(monotonic() - start, 1)

    async def _try_second_session(self, first: _Recording) -> None:
        found = self.findings
        found.may_query = (listed := await _sessions(first, first.session.front)) is not None
        found.lists_own = listed is not None and first.session in listed
        async with self._connected(self._other) as second:
            found.single_session = not await _is_admitted(second)
            if found.single_session:
                found.other_sessions = len(set(listed or ()) - {first.session})
            elif found.lists_own:
                found.lists_other = bool(await _is_listed(second, first.session))
                found.across_fronts = second.session.front != first.session.front
            first.close()
            if found.single_session or found.lists_other:
                found.ends_after_close = await self._time_end(first, second)

    async def _try_silence(self) -> None:
        async with self._logged_in(self._settings) as silent, self._connected(self._other) as other:
            with _stopped(silent.library.pid):
                self.findings.ends_after_silence = await self._time_end(silent, other)
        self.findings.silence_limit = self._plan.wait

    async def _time_end(self, old: _Recording, new: _Recording) -> float | None:
        """The seconds until the new connection can tell that the old session is gone."""

        async def is_gone() -> bool:
            if self.findings.single_session:
                return await _is_admitted(new)
            return await _is_admitted(new) and await _is_listed(new, old.session) is False

        return await self._seconds_until(is_gone)

    # The private stream: questions 3, 4 and 5

    def _cancel_nothing(self, terminal: _Recording) -> Fields:
        """Cancels an order that was never placed. Returns the fields that name this request."""
        number = next(self._numbers)
        names: Fields = {"OrderRef": f"9{number:011d}", "OrderActionRef": number}
        names |= {"FrontID": terminal.session.front, "SessionID": terminal.session.id}
        place = {name: self._instrument[name] for name in ("ExchangeID", "InstrumentID")}
        terminal.send("ReqOrderAction", ActionFlag="0", **names, **place)
        return names

    async def _try_marker(self, terminal: _Recording) -> Fields | None:
        """Returns the names of the cancel, if it was refused outside the dialog."""
        names = self._cancel_nothing(terminal)
        try:
            await terminal.wait_for(lambda it: _refuses(it, names))
        except ConnectionError:
            if terminal.library.trouble:
                raise
            return None
        return names

    async def _try_replay(
        self, first: _Recording, second: _Recording, marker: Fields | None
    ) -> None:
        found = self.findings
        later = await self._try_marker(second) if marker else None
        # The round trip of a query gives the rest of the replay time to come.
        orders = await second.ask("ReqQryOrder")
        if marker and later:
            with suppress(ConnectionError):
                await second.wait_for(lambda it: _refuses(it, marker))
            places = [_place(second.callbacks, it) for it in (marker, later)]
            found.marker_is_private = places[0] is not None
            if places[0] is not None and places[1] is not None:
                found.marker_is_last = places[0] < places[1]
        before, after = _numbered(first.callbacks), _numbered(second.callbacks)
        if any(it.name in _PRIVATE for it in first.callbacks):
            found.has_numbers = bool(before)
        if before:
            found.same_numbers = before.items() <= after.items()
            found.numbers_across_fronts = first.session.front != second.session.front
        if found.memo:
            replayed = [it.data for it in second.callbacks if it.name == "OnRtnOrder"]
            for place, rows in (("replays", replayed), ("queries", orders)):
                if ours := [it for it in rows if session_of(it) == first.session]:
                    found.memo[place] = all(it["OrderMemo"] == self._mark for it in ours)

    async def _try_queue(self) -> None:
        async with self._logged_in(self._settings) as old:
            self.findings.requests_per_second = rate = old.front["FTDPkgFreq"]
            if not self.findings.marker_is_private or not 0 < 3 * rate <= MAX_BURST:
                return
            burst = [self._cancel_nothing(old) for _ in range(3 * rate)]
            await old.wait_for(lambda it: _refuses(it, burst[0]))
            await asyncio.sleep(0.2)  # for the library to write the rest
        async with self._logged_in(self._other, "restart") as new:
            if self.findings.fence == "query":
                await self._time_end(old, new)
            marker = await self._try_marker(new)
            await asyncio.sleep(len(burst) / rate)  # as long as the front needs for them all
            await self._try_marker(new)
        places = [it for names in burst if (it := _place(new.callbacks, names)) is not None]
        self.findings.queue_is_carried_out = len(places) == len(burst)
        if marker and (end := _place(new.callbacks, marker)) is not None:
            self.findings.queue_outlives_fence = any(place > end for place in places)

    # Orders: question 6

    async def _choose_instrument(self, terminal: _Recording) -> Fields:
        if name := self._plan.order:
            rows = await terminal.ask("ReqQryInstrument", InstrumentID=name)
            rows = [it for it in rows if it["InstrumentID"] == name]
        else:
            rows = await terminal.ask("ReqQryClassifiedInstrument", TradingType="1", ClassType="1")
        if not rows:
            raise SetupError(
                f"The broker lists no instrument{f' {name!r}' if name else ''}.\n"
                "Check the ID and its case, or try again while the front is open."
            )
        return rows[0]

    async def _try_memo(self, terminal: _Recording) -> None:
        order = await self._harmless_order(terminal)
        if self._settings.options.confirm_statement:
            await terminal.ask("ReqSettlementInfoConfirm")
        for volume in 0, order.volume:  # CTP itself refuses the first
            order.local_id, order.volume = next(self._numbers), volume
            call = requests.new_order(order, self._settings, self._mark)
            terminal.send(call.name, **call.fields)
            reference = call.fields["OrderRef"]
            answer = await terminal.wait_for(_answers_order(terminal, reference))
            if answer.error and volume:
                raise SetupError(
                    f"The broker refuses the order with {answer}.\nPut that right, or leave out "
                    "--order. Error 42 needs confirm_statement = true among the seat's options."
                )
            place = "refusals" if answer.error else "reports"
            self.findings.memo[place] = answer.data.get("OrderMemo") == self._mark

    async def _harmless_order(self, terminal: _Recording) -> SeatOrder:
        """A bid at the lower limit, which the exchange cancels at once unless it can trade."""
        name, exchange = self._instrument["InstrumentID"], self._instrument["ExchangeID"]
        rows = await terminal.ask("ReqQryDepthMarketData", InstrumentID=name)
        prices = next((it for it in rows if it["InstrumentID"] == name), {})
        limit, ask = (price_of(prices.get(it, 0)) for it in ("LowerLimitPrice", "AskPrice1"))
        if not limit or (ask and ask <= limit) or self._instrument["MinLimitOrderVolume"] > 1:
            raise SetupError(
                f"{name} has no lower limit price, is offered at it, or is not traded in single "
                "lots. No order was placed.\nChoose another instrument."
            )
        order = SeatOrder(instrument=name, exchange=exchange, price=limit, volume=1, hedge=1)
        order.account, order.type = next(iter(self._settings.investors)), OrderType.FAK
        return order


async def _is_admitted(terminal: Terminal) -> bool:
    """Logs in unless it has. False if the user has too many sessions."""
    try:
        if not terminal.login:
            await terminal.log_in()
    except CtpError as refusal:
        if refusal.error != TOO_MANY_SESSIONS:
            raise
    return bool(terminal.login)


async def _sessions(terminal: Terminal, front: int) -> list[Session] | None:
    """The user's sessions on that front, or None if the query is refused or never answered."""
    try:
        return [session_of(it) for it in await terminal.ask("ReqQryUserSession", FrontID=front)]
    except (CtpError, ConnectionError):
        if terminal.library.trouble:
            raise
        return None


async def _is_listed(terminal: Terminal, session: Session) -> bool | None:
    listed = await _sessions(terminal, session.front)
    return None if listed is None else session in listed


@contextmanager
def _stopped(leader: int) -> Iterator[None]:
    """Stops a library's process and those that it started, and at the end kills them."""
    pids = [leader]
    for pid in pids:  # it grows meanwhile
        with suppress(OSError):
            os.kill(pid, signal.SIGSTOP)
            for children in Path(f"/proc/{pid}/task").glob("*/children"):
                pids += map(int, children.read_text().split())
    try:
        yield
    finally:
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


def _refuses(callback: Callback, names: Fields) -> bool:
    return callback.name == _CANCEL_REFUSED and names.items() <= callback.data.items()


def _place(callbacks: list[Callback], names: Fields) -> int | None:
    return next((n for n, it in enumerate(callbacks) if _refuses(it, names)), None)


def _numbered(callbacks: list[Callback]) -> dict[int, Callback]:
    """The private stream's messages, by the number that came before each."""
    stream = [it for it in callbacks if it.name.startswith(("OnRtn", "OnErrRtn"))]
    return {
        number.data["Number"]: message
        for number, message in pairwise(stream)
        if number.name == "OnRtnPrivateSeqNo"
    }


def _answers_order(terminal: _Recording, reference: str) -> Callable[[Callback], bool]:
    """Recognises an order's refusal or last report, and not those of an earlier probe."""

    def answers(it: Callback) -> bool:
        if it.data.get("OrderRef", "").strip() != reference:
            return False
        if it.name == "OnRtnOrder":
            return session_of(it.data) == terminal.session and it.data["OrderStatus"] in ("0", "5")
        return it.name == "OnRspOrderInsert" and it.error != 0

    return answers
