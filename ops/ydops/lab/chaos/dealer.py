"""A trader that uses every kind of order that its instruments allow."""

import asyncio
import time
from collections.abc import Mapping

import ydapi
from ydapi import (
    Direction,
    NewOrder,
    Offset,
    OrderFlag,
    OrderType,
    PositionDirection,
    Protection,
    Trigger,
)
from ydops.lab.calls import Call, Terms
from ydops.lab.load import Trader

_SPREAD, _LEGS = "SP m2505&m2509", ("m2505", "m2509")
_GROUP = 1


class Dealer(Trader):
    def __init__(self, client: ydapi.Client, prices: Mapping[str, float], seed: str) -> None:
        super().__init__(client, prices, seed)
        self._options = [name for name in prices if client.instruments[name].options_type]
        self._futures = [name for name in prices if name not in self._options]
        self._has_spread = _SPREAD in client.instruments and prices.keys() >= set(_LEGS)

    async def cancel_the_rest(self) -> None:
        await self._ask(_cancel_call(0, "all"), self.client.cancel_all(held=True))
        await super().cancel_the_rest()
        # Once this is answered, so is whatever a held order sent before it was removed.
        it = self.client.instruments[self._futures[0]]
        await self.place(NewOrder(it.id, price=it.lower_limit or it.tick, type=OrderType.FAK))

    async def _order(self) -> None:
        kinds = {
            super()._order: 12,
            self._quote: 2 * bool(self._options),
            self._spread: 2 * self._has_spread,
            self._grouped: 2,
            self._at_least: 1,
            self._instruct: 2 * bool(self._options),
            self._conditional: 1,
            self._protected: 1,
            self._cancel_all: 0.3,
        }
        await self._random.choices(list(kinds), list(kinds.values()))[0]()

    def _any(self) -> str:
        return self._random.choice(list(self._prices))

    async def _quote(self) -> None:
        option = self._random.choice(self._options)
        bid, ask = (self._price(option, side) for side in Direction)
        bid = min(bid, ask - self.client.instruments[option].tick)
        call = self._new_call(
            Terms(option, Direction.BUY, Offset.OPEN, bid, 1, flag=OrderFlag.QUOTE_DERIVED),
            Terms(option, Direction.SELL, Offset.OPEN, ask, 2, flag=OrderFlag.QUOTE_DERIVED),
            kind="quote",
        )
        quote = await self._ask(
            call, self.client.insert_quote(option, bid, 1, ask, 2, order_ref=call.order_ref)
        )
        if quote and not quote.finished and self._random.random() < 0.5:
            await self._ask(_cancel_call(call.order_ref, "quote"), self.client.cancel_quote(quote))

    async def _spread(self) -> None:
        near, far = (self._prices[leg] for leg in _LEGS)
        direction, away = self._random.choice(list(Direction)), self._random.randint(-3, 3)
        await self.place(NewOrder(_SPREAD, direction, Offset.OPEN, near - far + away))

    async def _grouped(self) -> None:
        """The cancel leaves before any reply."""
        client, new = self.client, NewOrder(*self._terms(self._any()), group=_GROUP)
        call, exchange = self._new_call(Terms.of(new)), client.instruments[new.instrument].exchange
        ref = new.order_ref = call.order_ref
        order = client.send_order(new)
        cancel = client.cancel_by_id(exchange, order_ref=ref, group=_GROUP)
        placed, _ = await asyncio.gather(
            self._ask(call, order), self._ask(_cancel_call(ref, "order"), cancel)
        )
        self._keep(placed)

    async def _at_least(self) -> None:
        instrument, direction, _, price, _ = self._terms(self._any())
        await self.place(
            NewOrder(instrument, direction, Offset.OPEN, price, 3, OrderType.FAK, min_volume=2)
        )

    async def _instruct(self) -> None:
        """An exercise stays working, and is withdrawn like any other order."""
        client, dice = self.client, self._random.random()
        long = [
            position.instrument
            for position in client.positions
            if position.direction == PositionDirection.LONG and position.closable
        ]
        options = [instrument for instrument in long if instrument in self._options]
        if options and dice < 0.4:
            new = NewOrder(options[0], Direction.SELL, Offset.CLOSE, flag=OrderFlag.EXERCISE)
        elif client.combined_positions and dice < 0.7:
            name = client.combined_positions[0].combination
            new = NewOrder("", Direction.SELL, combination=name, flag=OrderFlag.COMBINATION)
        elif possible := client.next_combination():
            new = NewOrder(combination=possible.combination, flag=OrderFlag.COMBINATION)
        else:
            return
        await self.place(new)

    async def _conditional(self) -> None:
        terms = self._terms(self._any())
        call, centre = self._new_call(Terms(*terms), kind="held"), self._centre(terms[0])
        away = 2 * self.client.instruments[terms[0]].tick
        above, below = Trigger("last", ">=", centre + away), Trigger("last", "<=", centre - away)
        trigger, ref = self._random.choice([above, below]), call.order_ref
        await self._ask(
            call, self.client.insert_conditional_order(*terms, trigger=trigger, order_ref=ref)
        )

    async def _protected(self) -> None:
        client, future = self.client, self._random.choice(self._futures)
        bid = self._price(future, Direction.BUY)
        if order := await self.place(NewOrder(future, Direction.BUY, Offset.OPEN, bid, 2)):
            it = client.instruments[future]
            offset = Offset.CLOSE_TODAY if it.use_today_position else Offset.CLOSE
            # Without limit prices, the server may give the close a limit of its own.
            price, kind = (0, OrderType.MARKET) if it.lower_limit else (None, None)
            close = Terms(future, Direction.SELL, offset, price, None, kind)
            call, away = self._new_call(close, kind="held"), 2 * it.tick
            protection = Protection(stop_loss=away, take_profit=away, by_distance=True)
            await self._ask(call, client.protect(order, protection, order_ref=call.order_ref))

    async def _cancel_all(self) -> None:
        request = self.client.cancel_all(instrument=self._any(), held=True)
        await self._ask(_cancel_call(0, "all"), request)


def _cancel_call(order_ref: int, kind: str) -> Call:
    return Call(order_ref, True, time.monotonic(), kind=kind)
