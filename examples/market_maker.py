"""Quote both sides of an option, and lean the price against what has filled, up to a limit.

YD_PASSWORD=... python market_maker.py my/client.ini trader1 m2505-C-2900 60 2
"""

import asyncio
import os
import sys
from contextlib import suppress

import ydapi


async def main(config: str, account: str, option: str, fair: str, limit: str) -> None:
    # If this program dies, the server pulls its quote a second later.
    login = config, account, os.environ["YD_PASSWORD"]
    async with ydapi.connect(*login, replay="quick", cancel_on_disconnect=1) as client:
        tick, net = client.instruments[option].tick, 0
        while abs(net) < int(limit):
            bid, ask = (float(fair) + (ticks - net) * tick for ticks in (-2, 2))
            quote = await client.insert_quote(option, bid, 1, ask, 1)
            print(f"quoting {bid:g} / {ask:g}", flush=True)
            sides = quote.bid_order, quote.ask_order
            assert sides[0] and sides[1]
            events = client.events(ydapi.OrderEvent)
            while not (sides[0].finished or sides[1].finished):
                await anext(events)
            with suppress(ydapi.Rejected):  # the other side may fill first
                await client.cancel_quote(quote)
            while not quote.finished:
                await anext(events)
            net += sides[0].traded - sides[1].traded
        print(f"stopping with {net:+} lots")


asyncio.run(main(*sys.argv[1:]))
