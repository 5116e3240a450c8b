"""Prints li's books after a full login, and after a quick one. It runs under any release."""

import asyncio
import sys

import ydapi

FIGURES = "balance", "available", "commission", "close_profit", "cash_in"


async def main(path):
    for replay in ("restart", "quick"):
        async with ydapi.connect(path, "li", "secret", replay=replay, timeout=60) as li:
            print([getattr(li.account, name) for name in FIGURES])
            print(sorted((it.instrument, it.volume, it.margin) for it in li.positions))
            print([(it.instrument, it.volume, it.open_price) for it in li.pre_positions])


asyncio.run(main(sys.argv[1]))
