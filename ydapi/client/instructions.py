"""Exercise, combinations, and YD's other instructions. Each is an `Order` with a `flag`."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum
from typing import Unpack, cast

from ydapi.calls import Call
from ydapi.client.orders import Orders
from ydapi.errors import Error, Rejected
from ydapi.model.orders import Order
from ydapi.protocol.encoding import NewOrder, Routing
from ydproto.enums import (
    AccountFlag,
    Direction,
    Hedge,
    Offset,
    OrderFlag,
    OrderType,
    TradingStatus,
)
from ydproto.errors import ErrorNo

_BUY, _SELL = Direction.BUY, Direction.SELL

_PASSING_ERRORS = frozenset(
    {
        *(ErrorNo.CANNOT_SEND_TO_EXCHANGE, ErrorNo.FLOW_CONTROL, ErrorNo.SEND_ERROR),
        *(ErrorNo.NOT_PROPER_TIME, ErrorNo.EXCHANGE_WRONG_PHASE, ErrorNo.NO_POSITION_TO_COMBINE),
    }
)
"""These say nothing against the combination itself."""


class Mark(IntEnum):
    OFFSET_OPTION = 0
    NO_AUTO_EXERCISE = 1
    OFFSET_ASSIGNED_FUTURES = 2


class SelfClose(IntEnum):
    OFFSET_OPTION = 0
    KEEP_OPTION = 1
    OFFSET_ASSIGNED_FUTURES = 2


class Instructions(Orders):
    def exercise(
        self,
        option: str,
        volume: int,
        offset: Offset = Offset.CLOSE,
        hedge: Hedge = Hedge.SPECULATION,
        **routing: Unpack[Routing],
    ) -> Call[Order]:
        """`offset` is the one that would close those lots. `cancel_order` withdraws it."""
        new = NewOrder(option, _SELL, offset, volume=volume, hedge=hedge, **routing)
        return self._instruct(OrderFlag.EXERCISE, new)

    def abandon(
        self,
        option: str,
        volume: int,
        offset: Offset = Offset.CLOSE,
        hedge: Hedge = Hedge.SPECULATION,
        **routing: Unpack[Routing],
    ) -> Call[Order]:
        """On the option's last day: do not exercise these lots automatically."""
        new = NewOrder(option, _SELL, offset, volume=volume, hedge=hedge, **routing)
        return self._instruct(OrderFlag.ABANDON, new)

    def exercise_together(
        self, call: str, put: str, volume: int, **routing: Unpack[Routing]
    ) -> Call[Order]:
        new = NewOrder(call, _SELL, Offset.CLOSE, volume=volume, instrument2=put, **routing)
        return self._instruct(OrderFlag.EXERCISE_TOGETHER, new)

    def combine(self, combination: str, volume: int, **routing: Unpack[Routing]) -> Call[Order]:
        new = NewOrder(combination=combination, volume=volume, **routing)
        return self._instruct(OrderFlag.COMBINATION, new)

    def split(
        self, combination: str, volume: int, detail_id: int = 0, **routing: Unpack[Routing]
    ) -> Call[Order]:
        """SSE and SZSE need the `detail_id` of one of `combined_positions`."""
        new = NewOrder(
            "", _SELL, volume=volume, combination=combination, detail_id=detail_id, **routing
        )
        return self._instruct(OrderFlag.COMBINATION, new)

    def mark(
        self, option: str, mark: Mark, on: bool = True, **routing: Unpack[Routing]
    ) -> Call[Order]:
        """On DCE and GFEX."""
        kind = cast(OrderType, mark)
        new = NewOrder(option, _BUY if on else _SELL, volume=0, type=kind, **routing)
        return self._instruct(OrderFlag.MARK, new)

    def self_close(
        self, option: str, choice: SelfClose, volume: int, **routing: Unpack[Routing]
    ) -> Call[Order]:
        """On SHFE and INE. A volume of 0 withdraws it."""
        new = NewOrder(option, volume=volume, type=cast(OrderType, choice), **routing)
        return self._instruct(OrderFlag.SELF_CLOSE, new)

    def freeze_shares(
        self, security: str, volume: int, on: bool = True, **routing: Unpack[Routing]
    ) -> Call[Order]:
        """On SSE: lock shares for covered calls or, without `on`, unlock them."""
        direction = _BUY if on else _SELL
        new = NewOrder(security, direction, volume=volume, hedge=Hedge.COVERED, **routing)
        return self._instruct(OrderFlag.FREEZE_UNDERLYING, new)

    def cover(
        self, option: str, volume: int, on: bool = True, **routing: Unpack[Routing]
    ) -> Call[Order]:
        """Turn short calls into covered ones or, without `on`, back."""
        new = NewOrder(option, _BUY if on else _SELL, volume=volume, hedge=Hedge.COVERED, **routing)
        return self._instruct(OrderFlag.COVER, new)

    def next_combination(self, types: Sequence[int] = ()) -> NewOrder | None:
        """What the automatic combiner would send now, going through `types` in their order."""
        return self._next_combination(types, set())

    def auto_combine(self, types: Sequence[int] = ()) -> Call[Order | None]:
        """Sends `next_combination`, if there is one."""
        new = self.next_combination(types)
        return self.send_order(new, check=True) if new else asyncio.sleep(0)

    def _instruct(self, flag: OrderFlag, new: NewOrder) -> Call[Order]:
        new.flag = flag
        return self.send_order(new)

    def _next_combination(self, types: Sequence[int], skip: set[int]) -> NewOrder | None:
        if (ticket := self._day.ledger.next_combination(types, skip)) is None:
            return None
        name = self._day.reference.catalog.combinations[ticket.instrument].id
        return NewOrder(combination=name, volume=ticket.volume, flag=OrderFlag.COMBINATION)

    async def _keep_combining(self) -> None:
        failed: set[int] = set()
        with suppress(Error):
            while gap := self.config.combine_gap_ms:
                with suppress(TimeoutError):
                    async with asyncio.timeout(gap / 1000):
                        await self._ended.wait()
                if self._failure:
                    return
                if self.is_caught_up and self.account.flags & AccountFlag.AUTO_COMBINE:
                    await self._combine_all(failed)

    async def _combine_all(self, failed: set[int]) -> None:
        skip = set(failed)
        while new := self._next_combination((), skip):
            terms = self.combinations[new.combination]
            skip.add(terms.ref)
            left = self.instruments[terms.left.instrument]
            if self._market.status(left.ref) != TradingStatus.CONTINUOUS:
                continue
            try:
                await self.send_order(new)
            except Rejected as refusal:
                self._log.warning(f"the automatic combiner failed: {refusal}")
                if refusal.error_no not in _PASSING_ERRORS:
                    failed.add(terms.ref)
