"""A trader that opens on one side of a moving instrument for as long as its money lasts."""

import math
from collections.abc import Mapping

import ydapi
from ydapi import Direction, Offset, PositionDate
from ydops.lab.load import Trader

_LEAST_PAUSE = 0.04
_CLOSES = 0.3


class Speculator(Trader):
    is_regular = False

    def __init__(self, client: ydapi.Client, prices: Mapping[str, float], seed: str) -> None:
        super().__init__(client, prices, seed)
        self._side = Direction(client.account.ref % 2)

    async def trade(self, pause: float, goal: float = math.inf) -> None:
        await super().trade(max(pause, _LEAST_PAUSE), goal)

    def _terms(self, instrument: str) -> tuple[str, Direction, Offset, float, int]:
        direction, offset, volume = self._side, Offset.OPEN, self._random.choice((1, 1, 2, 3))
        held = [p for p in self.client.positions if p.instrument == instrument and p.closable]
        if held and self._random.random() < _CLOSES:
            direction, volume = Direction(1 - direction), min(volume, held[0].closable)
            offset = Offset.CLOSE_TODAY if held[0].date == PositionDate.TODAY else Offset.CLOSE
        return instrument, direction, offset, self._price(instrument, direction), volume
