"""The cost of closing a day and opening the next, for a number of held lots."""

import asyncio
import secrets
import time
from collections.abc import Awaitable
from dataclasses import replace
from datetime import UTC, datetime

from ydops.backoffice.day.archive import DayArchive
from ydops.backoffice.day.closing import Close, close_day
from ydops.backoffice.day.opening import open_day
from ydops.lab.bench.cluster import PRICE, inputs_of
from ydops.lab.bench.results import LOTS_AN_ACCOUNT, Settled
from ydops.lab.scratch import ScratchCluster, cpu_seconds, scratch_folder
from ydproto.enums import Hedge, PositionDirection
from ydproto.generated.day_pb2 import Fact, PrePosition
from ydproto.units import SCALE

_INSTRUMENTS = 200
_FREEING_SECONDS = 3.0
"""How long the servers are watched after the open, while they free the old day."""


async def measure_settlement(lots: int) -> Settled:
    """Each lot is a position of its own. A cost is the processor time of ydctl and all hosts."""
    accounts = lots // LOTS_AN_ACCOUNT
    inputs = inputs_of(accounts, _INSTRUMENTS, secrets.token_hex(8))
    inputs = replace(inputs, facts=[_lot(number) for number in range(accounts * LOTS_AN_ACCOUNT)])
    with scratch_folder(keep=set()) as folder, ScratchCluster(folder, inputs) as cluster:
        rows = (f"{each.id},{PRICE + 1}\n" for each in inputs.instruments)
        (prices := folder / "prices.csv").write_text(
            "InstrumentID,SettlementPrice\n" + "".join(rows)
        )
        cluster.start_all()
        await cluster.until_started()
        epoch = (await cluster.settle()).epoch
        config, found = cluster.config, Settled(accounts, accounts * LOTS_AN_ACCOUNT)

        async def measure(step: str, work: Awaitable[object]) -> None:
            used, started = _cpu_seconds(cluster), time.monotonic()
            await work
            found.seconds[step] = round(time.monotonic() - started, 3)
            await cluster.settle()
            found.cpu_seconds[step] = round(_cpu_seconds(cluster) - used, 3)

        # Each step has an archive of its own, and so reads the day afresh, as the commands do.
        now, closing, opening = datetime.now(UTC), DayArchive.of(config), DayArchive.of(config)
        await measure("close", close_day(config, closing, _ignore, now, Close([prices])))
        await measure("open", open_day(config, opening, _ignore, now))
        await asyncio.sleep(_FREEING_SECONDS)
        found.failovers = (await cluster.settle()).epoch - epoch
        return found


def _lot(number: int) -> Fact:
    account = number // LOTS_AN_ACCOUNT
    lot = PrePosition(instrument=number % _INSTRUMENTS, hedge=Hedge.SPECULATION, volume=1)
    lot.direction = PositionDirection.LONG if account % 2 else PositionDirection.SHORT
    lot.price = lot.open_price = PRICE * SCALE
    return Fact(account=account, position=lot)


def _cpu_seconds(cluster: ScratchCluster) -> float:
    pids = [pid for name in cluster.config.hosts for pid in cluster.pids(name)]
    return time.process_time() + sum(map(cpu_seconds, pids))


def _ignore(line: str) -> None:
    pass
