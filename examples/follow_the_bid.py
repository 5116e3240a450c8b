"""asyncio: buy some lots without crossing the spread, by keeping an order at the best bid.

YD_PASSWORD=... python follow_the_bid.py my/client.ini trader1 rb2505 2
"""

import asyncio
import os
import sys
from contextlib import suppress

import ydapi
from ydapi import Direction, Offset


async def main(config: str, account: str, instrument: str, lots: str) -> None:
    async with ydapi.connect(config, account, os.environ["YD_PASSWORD"]) as client:
        await client.subscribe(instrument)
        orders: list[ydapi.Order] = []  # the client keeps each up to date, through failovers too
        async for _ in client.events(ydapi.Tick | ydapi.OrderEvent):
            tick = client.tick(instrument)
            if orders and not orders[-1].finished:
                if not (tick and tick.bid and tick.bid > orders[-1].price):
                    continue
                with suppress(ydapi.Rejected):  # it may fill first
                    await client.cancel_order(orders[-1])
                if not orders[-1].finished:
                    continue
            if not (left := int(lots) - sum(order.traded for order in orders)):
                break
            if tick and tick.bid:
                buy = instrument, Direction.BUY, Offset.OPEN
                orders.append(await client.insert_order(*buy, price=tick.bid, volume=left))
                print(f"bidding {tick.bid:g} for {left}", flush=True)
        print(f"bought {lots}")


asyncio.run(main(*sys.argv[1:]))
