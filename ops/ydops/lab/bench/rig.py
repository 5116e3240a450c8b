"""A scratch cluster with default settings, and the orders that are sent to it."""

import asyncio
import os
import secrets
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from itertools import cycle
from pathlib import Path

import ydapi
from ydapi import Direction, Offset, OrderType
from ydops.backoffice.tables.accounts import AccountRow
from ydops.backoffice.tables.loading import Inputs
from ydops.backoffice.tables.samples import sample_instruments
from ydops.cluster.local import EXCHANGE
from ydops.cluster.status import Status
from ydops.lab.bench.measure import PATIENCE, within
from ydops.lab.scratch import ScratchCluster, scratch_folder
from ydproto.generated.day_pb2 import Instrument
from ydproto.units import SCALE
from ydserver.passwords import hash_password

PRICE = 3200
_MISS_BY = 100
_BALANCE = 10**11 * SCALE


def inputs_of(accounts: int, instruments: int, password: str) -> Inputs:
    """The instruments are all alike, and the accounts share a password so that one hash does."""
    model, listed = sample_instruments()[0], []
    for ref in range(instruments):
        listed.append(instrument := Instrument())
        instrument.CopyFrom(model)
        instrument.ref, instrument.product = ref, f"p{ref // 10}x"
        instrument.id = f"{instrument.product}{2501 + ref % 10}"
    hashed = hash_password(password)
    rows = [AccountRow(f"trader{n}", "", _BALANCE, password_hash=hashed) for n in range(accounts)]
    return Inputs(listed, rows)


def terms(direction: Direction, number: int, traded_percent: int) -> tuple[int, OrderType]:
    """Of a buyer's or a seller's nth order. Either both trade, or both are FAKs that miss."""
    if (number + 1) * traded_percent // 100 > number * traded_percent // 100:
        return PRICE, OrderType.LIMIT
    return PRICE + (_MISS_BY if direction == Direction.SELL else -_MISS_BY), OrderType.FAK


class Rig(ScratchCluster):
    def __init__(self, folder: Path, accounts: int, instruments: int) -> None:
        self.password = secrets.token_hex(8)
        self.client_ini = folder / "client.ini"
        super().__init__(folder, inputs_of(accounts, instruments, self.password))

    def command(self, name: str) -> list[str]:
        if name == EXCHANGE:
            return [sys.executable, "-P", "-m", "ydops.lab.bench.stamps", str(self.config.path)]
        return super().command(name)

    def connect(self, account: int) -> AbstractAsyncContextManager[ydapi.Client]:
        name = self.inputs.accounts[account].id
        return ydapi.connect(self.client_ini, name, self.password, timeout=PATIENCE)

    async def settle(self, seconds: float = PATIENCE) -> Status:
        """So that what one round leaves to do is not charged to the next."""
        with self.audit.open("rb") as audit:
            await asyncio.to_thread(os.fsync, audit.fileno())
        return await self.until(
            lambda now: now.is_whole and not any(node.lag_records for node in now.nodes.values()),
            seconds,
        )

    async def until_back(self, name: str, old_pid: int | None, seconds: float) -> None:
        """Until a new ydServer on that host could take over."""
        await self.until(
            lambda now: now.is_whole and now.server(name).server_pid != old_pid, seconds
        )

    async def restart_seconds(self, patience: float) -> float:
        now = await self.settle(patience)
        name = standby_of(now)
        await self.kill_server(name)
        killed = time.monotonic()
        await self.until_back(name, now.server(name).server_pid, patience)
        return round(time.monotonic() - killed, 2)


def standby_of(now: Status) -> str:
    return next(name for name, node in now.nodes.items() if node.role == "standby")


@asynccontextmanager
async def running(accounts: int = 2, instruments: int = 10) -> AsyncIterator[Rig]:
    with scratch_folder(keep=set()) as folder, Rig(folder, accounts, instruments) as rig:
        rig.start_all()
        await rig.until_started()
        yield rig


class Pair:
    """A buyer and a seller that take turns to send one lot, through ydapi."""

    def __init__(self, clients: Sequence[ydapi.Client], instrument: str, percent: int) -> None:
        self._turns = cycle(
            partial(client.insert_order, instrument, direction, Offset.OPEN, price, 1, type=kind)
            for number in range(100)
            for client, direction in zip(clients, (Direction.BUY, Direction.SELL), strict=True)
            for price, kind in [terms(direction, number, percent)]
        )

    def order(self) -> Awaitable[ydapi.Order]:
        return next(self._turns)()

    async def place(self) -> ydapi.Order:
        """A failover may reject an order as never placed. That is no answer from the exchange."""
        turn = next(self._turns)
        while True:
            try:
                return await turn()
            except ydapi.Rejected as rejection:
                if rejection.error_no != ydapi.ErrorNo.CANNOT_SEND_TO_EXCHANGE:
                    raise


@asynccontextmanager
async def trading(rig: Rig, traded_percent: int) -> AsyncIterator[Pair]:
    """The first two accounts, in the first instrument."""
    async with rig.connect(0) as buyer, rig.connect(1) as seller:
        pair = Pair((buyer, seller), rig.inputs.instruments[0].id, traded_percent)
        async with within(PATIENCE, "the first orders"):
            await asyncio.gather(*(pair.order() for _ in range(200)))
        yield pair
