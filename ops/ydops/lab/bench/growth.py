"""Time and memory with the usual accounts, instruments and orders, and with ten times each."""

import time
from contextlib import AsyncExitStack

from ydops.lab.bench import filler, memory
from ydops.lab.bench.measure import PATIENCE
from ydops.lab.bench.results import Memory, Settings, Size
from ydops.lab.bench.rig import running

_ORDERS_AN_ACCOUNT = 100
_ORDERS_AN_INSTRUMENT = 20
_ORDERS_A_PAIR = 20_000
_WORKING_SHARE = 10


async def measure_size(orders: int, settings: Settings) -> Size:
    """Accounts, instruments, working orders and the pairs that trade all grow with `orders`."""
    pairs = max(orders // _ORDERS_A_PAIR, 1)
    accounts = max(orders // _ORDERS_AN_ACCOUNT, 2 * pairs + 1)
    instruments, working = range(orders // _ORDERS_AN_INSTRUMENT), orders // _WORKING_SHARE
    costs, most, started = {}, Memory(), time.monotonic()

    def lap(name: str) -> None:
        nonlocal started
        costs[name], started = round(time.monotonic() - started, 3), time.monotonic()

    async with running(accounts, len(instruments)) as rig, AsyncExitStack() as stack:

        async def log_in(account: int) -> filler.Sender:
            login = filler.logged_in(rig.client_ini, rig.inputs.accounts[account].id, rig.password)
            return await stack.enter_async_context(login)

        lap("init and start (s)")
        resting = await log_in(0)
        lap("a login (s)")
        senders = [await log_in(1 + n) for n in range(2 * pairs)]
        started = time.monotonic()
        with memory.watching(rig, most):
            await resting.send(filler.resting(working, instruments))
            for pair in range(pairs):
                sides, share = senders[2 * pair : 2 * pair + 2], (orders - working) // pairs
                its = instruments[pair::pairs]
                async for _ in filler.trade(sides, share, its, settings.traded_percent):
                    pass
        lap("the orders (s)")
        costs["restart (s)"] = await rig.restart_seconds(PATIENCE + orders / 1000)
    return Size(accounts, len(instruments), orders, costs | {"ydServer (MB)": most.server_mb})
