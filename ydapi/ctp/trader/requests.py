"""The calls that place or cancel something: orders, exercises, quotes and parked orders.

Each takes effect when it is called, so calls keep their order. It may raise Refusal, or return what
must still be awaited. Reports come by way of `Reports`.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, Final

from ydapi.calls import then
from ydapi.client import Client
from ydapi.ctp.abi import Fields
from ydapi.ctp.errors import CtpError, Refusal
from ydapi.ctp.host import Call, Program
from ydapi.ctp.trader import order_refs, parked, terms
from ydapi.ctp.trader.order_refs import OrderRef, Series
from ydapi.ctp.trader.records import (
    FRONT_ID,
    ExerciseRecord,
    Investor,
    OrderRecord,
    QuoteRecord,
    Record,
)
from ydapi.ctp.trader.reports import Reports
from ydapi.errors import Rejected
from ydapi.model.conditional import HeldOrder, HeldState
from ydapi.model.orders import NewOrder, NewQuote, Order, Quote
from ydapi.model.reference import Instrument
from ydproto.enums import OptionsType, OrderFlag, PositionDirection, QuoteFlag

Work = Awaitable[None] | None
Handler = Callable[[Call], Work]

_DELETE: Final = "0"
_PARKED: Final = "4"
"""The ContingentCondition that programs may give a parked order."""


class Requests:
    """One session's requests. `catch_up` makes the reports that are due."""

    def __init__(
        self,
        program: Program,
        client: Client,
        investor: Investor,
        reports: Reports,
        catch_up: Callable[[], None],
    ) -> None:
        self._program, self._client, self._reports = program, client, reports
        self._catch_up = catch_up
        self._session_id = investor.session_id(client.session_id)
        self._order_refs = Series(CtpError.DUPLICATE_ORDER_REF)
        self._quote_refs = Series(CtpError.DUPLICATE_ORDER_REF)
        self._exercise_refs = Series(CtpError.DUPLICATE_EXERCISE_REF)
        self._unanswered: dict[tuple[str, int], asyncio.Event] = {}
        """By kind and reference: what is set once that request has been answered."""
        self.handlers: dict[str, Handler] = {
            "ReqOrderInsert": self._insert_order,
            "ReqOrderAction": lambda call: self._cancel(OrderRecord, call),
            "ReqExecOrderInsert": self._exercise,
            "ReqExecOrderAction": lambda call: self._cancel(ExerciseRecord, call),
            "ReqQuoteInsert": self._insert_quote,
            "ReqQuoteAction": lambda call: self._cancel(QuoteRecord, call),
            "ReqForQuoteInsert": self._request_quote,
            "ReqParkedOrderInsert": self._park_order,
            "ReqParkedOrderAction": self._park_cancel,
            "ReqRemoveParkedOrder": lambda call: self._remove(call, "ParkedOrderID"),
            "ReqRemoveParkedOrderAction": lambda call: self._remove(call, "ParkedOrderActionID"),
        }

    # Placing

    def _insert_order(self, call: Call) -> Work:
        new, spelling = terms.new_order(call.fields, self._instrument(call))
        ref = self._order_refs.check(call.fields["OrderRef"])
        self._order_refs.use(ref)
        return self._send(OrderRecord, call, new, ref, spelling)

    def _exercise(self, call: Call) -> Work:
        option = self._instrument(call)
        new, flag = terms.new_exercise(call.fields, option), terms.close_flag(option.exchange)
        differs = new.flag == OrderFlag.EXERCISE and call.fields["CloseFlag"] not in ("", flag)
        if differs and self._holds_opposite_futures(option):
            raise Refusal(CtpError.UNSUPPORTED, f"with opposite futures held, use CloseFlag {flag}")
        ref = self._exercise_refs.check(call.fields["ExecOrderRef"])
        self._exercise_refs.use(ref)
        return self._send(ExerciseRecord, call, new, ref, 0)

    def _holds_opposite_futures(self, option: Instrument) -> bool:
        """True if there are futures that those from the option's exercise could close."""
        is_call = option.options_type == OptionsType.CALL
        opposite = option.underlying, PositionDirection.SHORT if is_call else PositionDirection.LONG
        return any((it.instrument, it.direction) == opposite for it in self._client.positions)

    def _insert_quote(self, call: Call) -> Work:
        fields = call.fields
        new = terms.new_quote(fields, self._instrument(call))
        if old_id := fields.get("ReplaceSysID", "").strip():
            if (old := self._reports.by_sys_id(QuoteRecord.kind, old_id)) is None:
                raise Refusal(CtpError.QUOTE_NOT_FOUND, "no quote has that ReplaceSysID")
            new.flags, new.replaces = new.flags | QuoteFlag.REPLACE_NAMED, old.source.sys_id
        ref = self._quote_refs.check(fields["QuoteRef"])
        bid, ask = (
            self._order_refs.check(text) if text.strip() else None
            for text in (fields["BidOrderRef"], fields["AskOrderRef"])
        )
        if bid and ask and bid.number == ask.number:
            raise Refusal(CtpError.DUPLICATE_ORDER_REF, "the sides need different references")
        self._quote_refs.use(ref)
        for side in filter(None, (bid, ask)):
            self._order_refs.use(side)
        detail = order_refs.sides_detail(ref, bid, ask)
        self._reports.side_refs[order_refs.pack(ref, detail)] = bid, ask
        return self._send(QuoteRecord, call, new, ref, detail)

    def _request_quote(self, call: Call) -> Work:
        return self._client.request_quote(self._instrument(call).id)

    def _send(
        self, kind: type[Record], call: Call, new: NewOrder | NewQuote, ref: OrderRef, detail: int
    ) -> Work:
        new.order_ref, new.user_ref = packed = order_refs.pack(ref, detail)
        client, key = self._client, (kind.kind, *packed)
        outcome = client.send_order(new) if isinstance(new, NewOrder) else client.send_quote(new)
        self._reports.asked[key] = call
        answered = self._unanswered[kind.kind, ref.number] = asyncio.Event()

        async def wait() -> None:
            try:
                await outcome
            except Rejected:
                self._catch_up()
                if self._reports.asked.pop(key, None):  # no notification has answered it
                    raise
            finally:
                del self._unanswered[kind.kind, ref.number]
                answered.set()

        return wait()

    def _instrument(self, call: Call) -> Instrument:
        return terms.instrument_in(call.fields, self._client.instruments)

    # Cancelling

    def _cancel(self, kind: type[Record], call: Call) -> Work:
        return self._with_target(kind, call, self._cancel_record)

    def _with_target(
        self, kind: type[Record], call: Call, act: Callable[[Record, Call], Awaitable[None]]
    ) -> Awaitable[None]:
        """Acts on what a cancel names. If that is still on its way, the cancel waits for it."""
        if call.fields["ActionFlag"] != _DELETE:
            raise Refusal(CtpError.BAD_ACTION_FIELD, "ActionFlag must be 0; nothing is modified")
        self._catch_up()
        if record := self._find(kind.kind, call.fields):
            if record.is_finished:
                raise Refusal(CtpError.ORDER_FINISHED)
            return act(record, call)
        session_id, ref = _first_key(kind.kind, call.fields)
        answered = self._unanswered.get((kind.kind, ref))
        if answered is None or session_id != self._session_id:
            raise Refusal(kind.not_found)

        async def wait() -> None:
            await answered.wait()
            await self._with_target(kind, call, act)

        return wait()

    def _find(self, kind: str, fields: Fields) -> Record | None:
        """The record with a cancel's ID at the exchange or, if none has that, its other key."""
        record = self._reports.by_sys_id(kind, fields[f"{kind}SysID"])
        if record and fields["ExchangeID"] in ("", record.source.exchange):
            return record
        return self._reports.by_ref(kind, *_first_key(kind, fields))

    def _cancel_record(self, record: Record, call: Call) -> Awaitable[None]:
        if record.cancel:
            raise Refusal(record.being_cancelled)
        record.cancel, source = call, record.source
        outcome: Awaitable[Any]
        if isinstance(source, Quote):
            outcome = self._client.cancel_quote(source)
        else:
            outcome = self._client.cancel_order(source)

        async def wait() -> None:
            try:
                await outcome
            except Rejected:
                self._catch_up()
                if record.cancel is call:  # no notification has answered it
                    raise
            finally:
                if record.cancel is call:
                    record.cancel = None

        return wait()

    # Parking

    def _park_order(self, call: Call) -> Work:
        fields = call.fields
        if fields["ContingentCondition"] == _PARKED:
            fields = fields | {"ContingentCondition": "1"}
        new, spelling = terms.new_order(fields, self._instrument(call))
        if new.trigger_type or new.good_in_session or new.min_volume > 1:
            raise Refusal(CtpError.UNSUPPORTED, "a parked order has no trigger, minimum or GFS")
        ref = self._order_refs.check(fields["OrderRef"])
        self._order_refs.use(ref)
        order_ref, user_ref = order_refs.pack(ref, spelling)
        outcome = self._client.insert_conditional_order(
            *(new.instrument, new.direction, new.offset, new.price, new.volume),
            trigger=parked.trigger_for(user_ref),
            type=new.type,
            hedge=new.hedge,
            order_ref=order_ref,
        )
        return self._answer_parked(call, outcome, {"OrderRef": ref.text})

    def _park_cancel(self, call: Call) -> Work:
        def park(record: Record, call: Call) -> Awaitable[None]:
            assert isinstance(record.source, Order)
            return self._answer_parked(call, self._client.park_cancel(record.source), {})

        return self._with_target(OrderRecord, call, park)

    async def _answer_parked(self, call: Call, outcome: Awaitable[HeldOrder], more: Fields) -> None:
        self._program.reply(call, [call.fields | more | parked.state_fields(await outcome)])

    def _remove(self, call: Call, id_field: str) -> Work:
        text = call.fields[id_field].strip()
        found = (it for it in self._client.held_orders if str(it.id) == text)
        held = next(found, None)
        if not (held and parked.is_parked(held) and id_field in parked.state_fields(held)):
            raise Refusal(CtpError.PARKED_NOT_FOUND)
        if held.state in (HeldState.REMOVED, HeldState.EXPIRED):
            raise Refusal(CtpError.PARKED_REMOVED)
        removed = self._client.remove_held(held)
        return then(removed, lambda _: self._program.reply(call, [call.fields]))


def _first_key(kind: str, fields: Fields) -> tuple[int, int]:
    """A cancel's SessionID and reference. The latter is -1 if the key cannot be one of ours."""
    ref = order_refs.parse(fields[f"{kind}Ref"])
    return fields["SessionID"], ref.number if ref and fields["FrontID"] == FRONT_ID else -1
