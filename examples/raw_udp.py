"""Pack an order by hand and send it by UDP. The account needs flag 4, the raw protocol.

YD_PASSWORD=... python raw_udp.py my/client.ini trader1 rb2505 3200

A raw datagram has no request number, so one that arrives twice is two orders, unless it is in an
order group. There the server takes each OrderRef once, and a sender can repeat against loss.
"""

import asyncio
import os
import socket
import struct
import sys

import ydapi
from ydapi import Direction, Hedge, Offset, OrderType, RefControl

# instrument, direction, offset, hedge, price, volume, OrderRef, type, group, the group's rule
ORDER = struct.Struct("<ibbbxdiib7xBb22x")
GROUP = 1


async def main(config: str, account: str, instrument: str, price: str) -> None:
    login = config, account, os.environ["YD_PASSWORD"]
    async with ydapi.connect(*login, replay="quick") as client:
        ref = client.next_order_ref(GROUP)
        terms = client.instruments[instrument].ref, Direction.BUY, Offset.OPEN, Hedge.SPECULATION
        body = ORDER.pack(*terms, float(price), 1, ref, OrderType.LIMIT, GROUP, RefControl.INCREASE)

        def answers() -> list[ydapi.Order]:
            ours = (o for o in client.orders if (o.group, o.order_ref) == (GROUP, ref))
            return [o for o in ours if o.error_no != ydapi.ErrorNo.INVALID_GROUP_ORDER_REF]

        for _ in range(20):
            # Header and address last for one run of a server, so they are fetched each time.
            if address := client.udp_address:
                family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
                with socket.socket(family, socket.SOCK_DGRAM) as udp:
                    for _ in range(2):
                        udp.sendto(
                            client.packet_header(ydapi.PacketType.INSERT_ORDER) + body, address
                        )
            await asyncio.sleep(0.25)
            if answers():
                return print(f"order {ref}: {answers()[0].status.name}")
        sys.exit("no answer yet: is UDP on at the server, and let through?")


asyncio.run(main(*sys.argv[1:]))
