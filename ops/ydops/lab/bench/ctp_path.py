"""The part named ctp: what our CTP library and the CTP seat add to an order and to a failover.

Each way to the exchange is measured alike: one FAK at a time, which misses, with a pause between.
"""

import asyncio
import json
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median

import ydapi
from ydapi import Direction, Offset, OrderType
from ydapi.ctp import build
from ydcluster import daemon
from ydops.cluster.commands import switch_over
from ydops.exchange.ctp.control import LIMIT_ORDER
from ydops.exchange.ctp.setup import APP_ID, AUTH_CODE, BROKER_ID
from ydops.lab.bench.cluster import PRICE, running
from ydops.lab.bench.failovers import until_ready
from ydops.lab.bench.measure import PATIENCE, spread, within
from ydops.lab.bench.results import PLAIN, CtpPath, Settings
from ydops.lab.ctp import ABI, PASSWORD, relay_environment
from ydops.lab.ctp_cluster import OUTSIDER, front_of, require_ctp
from ydops.lab.scratch import ScratchCluster
from ydproto.errors import SetupError

FRONT_ALONE = "the front alone"

_PAUSE = 0.004
_BEFORE_A_FAULT = 0.2
_ANSWERS_AFTER = 20
"""How many more orders a sender places after it is told to stop."""

_Times = list[tuple[float, float]]
_Sender = Callable[[Awaitable[object]], Awaitable[_Times]]
"""Sends while something is awaited, and gives when each order was sent and answered."""


async def measure_paths(found: dict[str, CtpPath], settings: Settings) -> None:
    require_ctp()
    async with AsyncExitStack() as stack:
        plain = await stack.enter_async_context(running(2, 1, send_first=False))
        ctp = await stack.enter_async_context(running(2, 1, send_first=False, on_ctp=True))
        build.build(libraries := plain.folder / "ydctp", ABI)
        ways = {
            PLAIN: (plain, _ydapi(plain)),
            "library": (plain, _through_ydctp(plain, libraries)),
            "seat": (ctp, _ydapi(ctp)),
            "library and seat": (ctp, _through_ydctp(ctp, libraries)),
            FRONT_ALONE: (ctp, _straight_to_the_front(ctp)),
        }
        senders = {name: await stack.enter_async_context(it) for name, (_, it) in ways.items()}
        waits: dict[str, list[float]] = {name: [] for name in ways}
        for _ in range(settings.rounds):
            for name, send in senders.items():
                times = await send(asyncio.sleep(settings.seconds))
                waits[name] += (answered - sent for sent, answered in times)
        for name in ways:
            found[name] = CtpPath(spread(waits[name]))
        for name in (name for name in ways if name != FRONT_ALONE):
            for fault in ("killed", "switchover"):
                gap = partial(_gap_ms, ways[name][0], senders[name], fault)
                found[name].gaps_ms[fault] = [await gap() for _ in range(settings.failovers)]
    for path in found.values():
        path.ratios = _ratios(path, found[PLAIN])


def _ratios(path: CtpPath, plain: CtpPath) -> dict[str, float]:
    ratios = {
        "median": path.answer.median_ms / plain.answer.median_ms,
        "p99": path.answer.p99_ms / plain.answer.p99_ms,
    }
    ratios |= {
        fault: median(it) / median(plain.gaps_ms[fault]) for fault, it in path.gaps_ms.items()
    }
    return {name: round(ratio, 2) for name, ratio in ratios.items()}


async def _gap_ms(cluster: ScratchCluster, send: _Sender, fault: str) -> float:
    before = await until_ready(cluster)
    primary = before.primary or ""

    async def inject() -> None:
        await asyncio.sleep(_BEFORE_A_FAULT)
        await (cluster.kill_server(primary) if fault == "killed" else switch_over(cluster.config))

    answers = [answered for _, answered in await send(inject())]
    await cluster.until_back(primary, before.server(primary).server_pid, PATIENCE)
    return round(max(after - earlier for earlier, after in pairwise(answers)) * 1000, 1)


@asynccontextmanager
async def _ydapi(cluster: ScratchCluster) -> AsyncIterator[_Sender]:
    terms = cluster.inputs.instruments[0].id, Direction.BUY, Offset.OPEN, PRICE

    async def send(meanwhile: Awaitable[object]) -> _Times:
        other, times, after = asyncio.ensure_future(meanwhile), [], 0
        while after < _ANSWERS_AFTER:
            sent = time.monotonic()
            try:
                async with within(PATIENCE, "an order's answer"):
                    await client.insert_order(*terms, type=OrderType.FAK)
                times.append((sent, time.monotonic()))
                after += other.done()
            except ydapi.Rejected as rejection:
                if rejection.error_no != ydapi.ErrorNo.CANNOT_SEND_TO_EXCHANGE:
                    raise
            await asyncio.sleep(_PAUSE)
        await other
        return times

    async with cluster.connect(0) as client:
        yield send


@asynccontextmanager
async def _through_ydctp(cluster: ScratchCluster, libraries: Path) -> AsyncIterator[_Sender]:
    environment = build.environment(libraries) | {"YD_CLIENT_CONFIG": str(cluster.client_ini)}
    user = cluster.inputs.accounts[1].id
    async with _program(cluster, environment, user, cluster.passwords[1]) as send:
        yield send


@asynccontextmanager
async def _straight_to_the_front(cluster: ScratchCluster) -> AsyncIterator[_Sender]:
    """A way that leaves the cluster out, and so shows the cost of the relay and the front."""
    async with _program(cluster, relay_environment(), OUTSIDER, PASSWORD) as send:
        yield send


@asynccontextmanager
async def _program(
    cluster: ScratchCluster, environment: Mapping[str, str], user: str, password: str
) -> AsyncIterator[_Sender]:
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "ydops.lab.bench.ctp_program"),
        env={**daemon.child_environment(), **environment},
        cwd=cluster.folder,
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        limit=2**24,
    )
    stdin, stdout = process.stdin, process.stdout
    assert stdin and stdout

    async def ask(line: str) -> bytes:
        stdin.write(f"{line}\n".encode())
        if not (answer := await stdout.readline()):
            raise SetupError(f"The CTP program has ended with status {await process.wait()}.")
        return answer

    async def send(meanwhile: Awaitable[object]) -> _Times:
        stdin.write(b"\n")
        await meanwhile
        async with within(PATIENCE, "the CTP program's last orders"):
            return list(json.loads(await ask("")))

    try:
        await ask(json.dumps(_job(cluster, user, password)))
        yield send
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def _job(cluster: ScratchCluster, user: str, password: str) -> dict[str, object]:
    names = {"BrokerID": BROKER_ID, "UserID": user}
    investor = {"BrokerID": BROKER_ID, "InvestorID": user}
    instrument = cluster.inputs.instruments[0]
    terms = {"InstrumentID": instrument.id, "ExchangeID": instrument.exchange, "LimitPrice": PRICE}
    return {
        "front": front_of(cluster.config).url,  # which ydCTP ignores
        "login": [
            (
                "ReqAuthenticate",
                "ReqAuthenticate",
                names | {"AppID": APP_ID, "AuthCode": AUTH_CODE},
            ),
            ("ReqUserLogin", "ReqUserLogin", names | {"Password": password}),
            ("ReqSettlementInfoConfirm", "SettlementInfoConfirm", investor),
        ],
        "order": {**LIMIT_ORDER, **names, **investor, **terms, "TimeCondition": "1"},
        "pause": _PAUSE,
        "answers_after": _ANSWERS_AFTER,
    }
