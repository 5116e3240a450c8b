"""`ydctl demo`: trade, kill the primary, and count what was lost."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import msgspec
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ydops.backoffice.tables.loading import made_up_accounts, read_inputs
from ydops.backoffice.tables.prices import read_ticks
from ydops.cluster import status
from ydops.lab import load, promises
from ydops.lab.scratch import ScratchCluster, scratch_folder
from ydproto.errors import SetupError
from ydproto.units import to_float

_ACCOUNTS = 4
_TRADING_SECONDS = 2.0


class Outcome(promises.Verdict):
    gap_ms: float
    evidence: str | None


async def demo(instruments: Sequence[Path], ticks: Sequence[Path], console: Console) -> Outcome:
    inputs = read_inputs(instruments, None, ticks)
    inputs = replace(inputs, accounts=made_up_accounts(_ACCOUNTS, balance=10**10))
    for note in inputs.notes:
        console.print(Text(note), soft_wrap=True)
    keep: set[Path] = set()
    with scratch_folder(keep) as folder, ScratchCluster(folder, inputs) as cluster:
        console.print("Starting two ydServers with their guards, ydArb and a simulated exchange.")
        cluster.start_all()
        status.show(await cluster.until_started(), console)
        async with load.running(cluster.connect, _ACCOUNTS, prices=_opening_prices(ticks)) as busy:
            unhealed = await _trade_through_a_failover(cluster, busy, console)
            gap_ms = busy.gap_ms()
            verdict = await promises.judge(busy, cluster.connect, cluster.audit, unhealed)
        if not verdict.passed:
            keep.add(folder)
        evidence = None if verdict.passed else str(folder)
        return Outcome(**msgspec.structs.asdict(verdict), gap_ms=gap_ms, evidence=evidence)


def _opening_prices(ticks: Sequence[Path]) -> dict[str, float]:
    prices: dict[str, float] = {}
    for row in (row for path in ticks for row in read_ticks(path)):
        if row.last:
            prices.setdefault(row.instrument, to_float(row.last))
    return prices


async def _trade_through_a_failover(
    cluster: ScratchCluster, busy: load.Load, console: Console
) -> str:
    """Kills the primary under load. Returns why the cluster did not heal, if it did not."""
    console.print(f"\n{_ACCOUNTS} accounts are trading.")
    await asyncio.sleep(_TRADING_SECONDS)
    before = await cluster.until()
    assert before.primary
    console.print(f"{busy.answered:,} orders so far. [red]Killing primary {before.primary}.[/]")
    killed_at = time.monotonic()
    await cluster.kill_server(before.primary)
    roles = {name: node.role for name, node in before.nodes.items()}

    def narrate(now: status.Status) -> bool:
        for name, node in now.nodes.items():
            if roles[name] != node.role:
                roles[name] = node.role
                elapsed = f"{(time.monotonic() - killed_at) * 1000:7.0f} ms"
                console.print(Text(f"{elapsed}  {name} is {node.role}: {node.why}"), soft_wrap=True)
        return now.is_whole and now.epoch > before.epoch

    try:
        await cluster.until(narrate, seconds=15)
        await asyncio.sleep(_TRADING_SECONDS)
        await busy.until_each_has_traded(1, seconds=5)
    except (SetupError, TimeoutError) as error:
        return str(error) or "trading did not resume"
    console.print()
    status.show(await status.read(cluster.config), console)
    return ""


def show(outcome: Outcome, console: Console) -> None:
    console.print("\nFrom the clients' records and the exchange's audit log:")
    show_promises(outcome.promises, console)
    console.print(
        f"\norders {outcome.orders:,}   trades {outcome.trades:,}   lost {outcome.lost}   "
        f"duplicated {outcome.duplicated}   gap {outcome.gap_ms:.0f} ms",
        style="bold",
    )
    if outcome.evidence:
        console.print(Text(f"A promise broke. The evidence is in {outcome.evidence}", "red"))


def show_promises(checked: Sequence[promises.Promise], console: Console) -> None:
    table = Table(box=None, show_header=False)
    for promise in checked:
        result = Text(f"BROKEN {promise.broken} times", "red") if promise.broken else "[green]kept"
        table.add_row(promise.name, result, Text("\n".join([promise.checked, *promise.examples])))
    console.print(table)
