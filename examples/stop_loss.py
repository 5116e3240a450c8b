"""Buy, and leave a stop-loss and a take-profit with the server. They outlive this program.

YD_PASSWORD=... python stop_loss.py my/client.ini trader1 rb2505 3200
"""

import asyncio
import os
import sys

import ydapi
from ydapi import Direction, Offset


async def main(config: str, account: str, instrument: str, price: str) -> None:
    async with ydapi.connect(config, account, os.environ["YD_PASSWORD"]) as client:
        order = await client.insert_order(instrument, Direction.BUY, Offset.OPEN, float(price), 1)
        exits = ydapi.Protection(stop_loss=20, take_profit=50, by_distance=True)
        protection = await client.protect(order, exits)
        print(f"order {order.status.name}, protection {protection.state.name}")


asyncio.run(main(*sys.argv[1:]))
