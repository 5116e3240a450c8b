"""A trader of the sample instruments that uses every kind of order."""

import asyncio
import time
from collections.abc import Iterable

import ydapi
from ydapi import Direction, Offset, OrderType, PositionDirection, Protection, Trigger
from ydops.load import Call, Trader
from ydproto.generated.day_pb2 import Instrument
from ydproto.units import to_float

_FUTURES = ("rb2505", "cu2505", "m2505", "m2509")
_OPTIONS = ("m2505-C-2900", "m2505-P-2900")
_SPREAD = "SP m2505&m2509"
_GROUP = 1


def prices(instruments: Iterable[Instrument]) -> dict[str, float]:
    traded = (*_FUTURES, *_OPTIONS)
    return {it.id: to_float(it.pre_settlement) for it in instruments if it.id in traded}


class Dealer(Trader):
    async def cancel_the_rest(self) -> None:
        await self._ask(_cancel_call(0, "all"), self.client.cancel_all(held=True))
        await super().cancel_the_rest()
        # Once this is answered, so is whatever a held order sent before it was removed.
        call, terms = self._new_call(), self.client.instruments[_FUTURES[0]]
        last = terms.id, Direction.BUY, Offset.OPEN, terms.lower_limit or 0
        await self._ask(
            call, self.client.insert_order(*last, type=OrderType.FAK, order_ref=call.order_ref)
        )

    async def _order(self) -> None:
        kinds = {
            super()._order: 12,
            self._quote: 2,
            self._spread: 2,
            self._grouped: 2,
            self._at_least: 1,
            self._instruct: 2,
            self._conditional: 1,
            self._protected: 1,
            self._cancel_all: 0.3,
        }
        await self._random.choices(list(kinds), list(kinds.values()))[0]()

    def _any(self) -> str:
        return self._random.choice(list(self._prices))

    async def _quote(self) -> None:
        option, call = self._random.choice(_OPTIONS), self._new_call("quote")
        bid, ask = (self._price(option, side) for side in Direction)
        sides = min(bid, ask - self.client.instruments[option].tick), 1, ask, 2
        quote = await self._ask(
            call, self.client.insert_quote(option, *sides, order_ref=call.order_ref)
        )
        if quote and not quote.finished and self._random.random() < 0.5:
            await self._ask(_cancel_call(call.order_ref, "quote"), self.client.cancel_quote(quote))

    async def _spread(self) -> None:
        call, direction = self._new_call(), self._random.choice(list(Direction))
        price = self._prices["m2505"] - self._prices["m2509"] + self._random.randint(-3, 3)
        terms = _SPREAD, direction, Offset.OPEN, price
        self._keep(
            await self._ask(call, self.client.insert_order(*terms, order_ref=call.order_ref))
        )

    async def _grouped(self) -> None:
        """The cancel leaves before any reply."""
        client, call, terms = self.client, self._new_call(), self._terms(self._any())
        ref, exchange = call.order_ref, client.instruments[terms[0]].exchange
        order = client.insert_order(*terms, order_ref=ref, group=_GROUP)
        cancel = client.cancel_by_id(exchange, order_ref=ref, group=_GROUP)
        placed, _ = await asyncio.gather(
            self._ask(call, order), self._ask(_cancel_call(ref, "order"), cancel)
        )
        self._keep(placed)

    async def _at_least(self) -> None:
        call, (instrument, direction, _, price, _) = self._new_call(), self._terms(self._any())
        order = ydapi.NewOrder(instrument, direction, Offset.OPEN, price, 3, OrderType.FAK)
        order.min_volume, order.order_ref = 2, call.order_ref
        await self._ask(call, self.client.send_order(order))

    async def _instruct(self) -> None:
        """An exercise stays working, and is withdrawn like any other order."""
        client, dice = self.client, self._random.random()
        long = [
            position.instrument
            for position in client.positions
            if position.direction == PositionDirection.LONG and position.closable
        ]
        options = [instrument for instrument in long if instrument in _OPTIONS]
        if options and dice < 0.4:
            call = self._new_call()
            request = client.exercise(options[0], 1, order_ref=call.order_ref)
        elif client.combined_positions and dice < 0.7:
            call, lots = self._new_call(), client.combined_positions[0]
            request = client.split(lots.combination, 1, order_ref=call.order_ref)
        elif possible := client.next_combination():
            call = self._new_call()
            request = client.combine(possible.combination, 1, order_ref=call.order_ref)
        else:
            return
        self._keep(await self._ask(call, request))

    async def _conditional(self) -> None:
        call, terms = self._new_call("held"), self._terms(self._any())
        away = 2 * self.client.instruments[terms[0]].tick
        above = Trigger("last", ">=", self._prices[terms[0]] + away)
        below = Trigger("last", "<=", self._prices[terms[0]] - away)
        trigger, ref = self._random.choice([above, below]), call.order_ref
        await self._ask(
            call, self.client.insert_conditional_order(*terms, trigger=trigger, order_ref=ref)
        )

    async def _protected(self) -> None:
        client, call, future = self.client, self._new_call(), self._random.choice(_FUTURES)
        terms = future, Direction.BUY, Offset.OPEN, self._price(future, Direction.BUY), 2
        order = await self._ask(call, client.insert_order(*terms, order_ref=call.order_ref))
        self._keep(order)
        if order:
            call, away = self._new_call("held"), 2 * client.instruments[future].tick
            protection = Protection(stop_loss=away, take_profit=away, by_distance=True)
            await self._ask(call, client.protect(order, protection, order_ref=call.order_ref))

    async def _cancel_all(self) -> None:
        request = self.client.cancel_all(instrument=self._any(), held=True)
        await self._ask(_cancel_call(0, "all"), request)


def _cancel_call(order_ref: int, kind: str) -> Call:
    return Call(order_ref, True, time.monotonic(), kind=kind)
