"""Steps that the stories on real processes share."""

import asyncio
import sys
from pathlib import Path
from typing import NamedTuple

from ydapi import Direction, Offset
from ydops.exchange import audit
from ydops.lab import promises
from ydops.lab.stories import survey_of
from ydops.verify.command import verify


async def until(condition, seconds=60):
    async with asyncio.timeout(seconds):
        while not (result := condition()):
            await asyncio.sleep(0.01)
    return result


async def roles(cluster):
    """The primary and the standby, once the cluster is whole."""
    primary = (await cluster.until()).primary
    return primary, "b" if primary == "a" else "a"


async def assert_promises_kept(cluster, busy):
    await cluster.until()
    await busy.until_each_has_traded(20)
    verdict = await promises.judge(
        busy, cluster.connect, cluster.audit, survey=survey_of(cluster.config)
    )
    assert [promise for promise in verdict.promises if promise.broken] == []
    assert verdict.trades > 0
    assert verify(cluster.config).problems == []


def buy(client, price=3200, volume=1, **more):
    return client.insert_order("rb2505", Direction.BUY, Offset.OPEN, price, volume, **more)


def sell(client, price=3200, volume=1, **more):
    return client.insert_order("rb2505", Direction.SELL, Offset.OPEN, price, volume, **more)


def audited(cluster, kind):
    return [event for event in audit.read(cluster.audit) if isinstance(event, kind)]


def program(name):
    return str(Path(sys.executable).with_name(name))


class Ran(NamedTuple):
    code: int
    out: str
    err: str


async def run(name, *arguments, typed=""):
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        program(name), *map(str, arguments), stdin=pipe, stdout=pipe, stderr=pipe
    )
    out, err = await process.communicate(typed.encode())
    assert b"Traceback" not in err, err.decode()
    return Ran(process.returncode, out.decode(), err.decode())


async def ydctl(cluster, *arguments, typed=""):
    return await run("ydctl", "-c", cluster.config.path, *arguments, typed=typed)


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] not in "ZX"
    except OSError:
        return False
