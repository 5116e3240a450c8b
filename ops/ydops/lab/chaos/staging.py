"""The same load and checks on a deployed cluster, with the operator's own fault and repair."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass
from pathlib import Path

import ydapi
from ydcluster import config
from ydcluster.config import Config
from ydops.backoffice.tables.accounts import load_accounts
from ydops.cluster import status
from ydops.exchange import audit
from ydops.exchange.folder import AUDIT
from ydops.lab import load, promises
from ydops.lab.chaos.monitor import Watch
from ydops.lab.chaos.results import Result, Timeline
from ydops.lab.chaos.runner import Checks, Options, play_and_judge
from ydops.lab.chaos.scenario import Run, Scenario, require
from ydops.lab.stories import Story
from ydproto.errors import SetupError

STAGING = Scenario("staging", "The operator's fault and repair, on a deployed cluster.", None)

_MAX_ACCOUNTS = 8
_FAULT_SECONDS = 5.0
_COMMAND_SECONDS = 600
_FAILOVER_SECONDS = 10.0
_PATIENCE = 180.0


@dataclass(frozen=True)
class Staging:
    cluster: Path
    fault: str
    repair: str
    accounts: Path
    client: Path | None
    audit: Path | None

    async def run(self, evidence: Path, options: Options) -> tuple[Result, Timeline]:
        cluster = config.load(self.cluster)
        await _require_testing(cluster)
        rows = load_accounts(self.accounts)[:_MAX_ACCOUNTS]
        ini = self.client or cluster.path.parent / "client.ini"
        audit_log = self.audit or cluster.exchange.folder / AUDIT
        next(audit.read(audit_log), None)

        def connect(number: int) -> AbstractAsyncContextManager[ydapi.Client]:
            return ydapi.connect(ini, rows[number].id, rows[number].password)

        def verdict(stories: Sequence[Story], unhealed: str) -> promises.Verdict:
            return promises.check(stories, promises.read_audit(audit_log), unhealed)

        has_logs = audit_log == cluster.exchange.folder / AUDIT and all(
            os.access(host.data / "data.mdb", os.R_OK) for host in cluster.hosts.values()
        )
        try:
            _require_same_cluster(cluster, ini)
            async with (
                Watch(cluster) as watch,
                load.running(connect, len(rows), pause=STAGING.pause, seed=options.seed) as busy,
            ):
                run = Run(cluster, watch, busy, options.seed, options.say)
                if not has_logs:
                    run.notes.append("The data folders are elsewhere, so no log was compared.")
                seconds = options.duration or _FAULT_SECONDS
                checks = Checks(connect, verdict, evidence, has_logs)
                return await play_and_judge(
                    STAGING,
                    run,
                    lambda: self._fault_and_repair(run, seconds),
                    run.becomes_whole,
                    checks,
                )
        except ydapi.Error as error:
            raise SetupError(f"{error}\nCheck --accounts and --client.") from None

    async def _fault_and_repair(self, run: Run, seconds: float) -> None:
        run.patience = _PATIENCE
        roles = {"YD_PRIMARY": run.primary, "YD_STANDBY": run.standby}
        run.begin(self.fault)
        try:
            await _shell(self.fault, roles)
            await asyncio.sleep(seconds)
            run.patience, since = _FAILOVER_SECONDS, time.monotonic()
            await run.wait("there is a primary", lambda: _has_coped(run, since))
            if all(change.at < run.faults[0].at for change in run.watch.changes):
                run.notes.append("No node changed its role. Did the fault do anything?")
        finally:  # after Ctrl-C too
            run.patience = _PATIENCE
            run.say(self.repair)
            try:
                await _shell(self.repair, roles)
            except asyncio.CancelledError:
                print(f"The repair was interrupted. Run it: {self.repair}", file=sys.stderr)
                raise


def _has_coped(run: Run, since: float) -> bool:
    """True if there is a primary, or if no two hosts can talk."""
    touch = {
        name: answer.stance.in_touch
        for name in run.config.hosts
        if not isinstance(answer := run.watch.answer(name), str) and not answer.stance.forgetful
    }
    two_talk = any(name in touch.get(peer, ()) for name in touch for peer in touch[name])
    return not two_talk or run.watch.status(since).primary is not None


async def _require_testing(cluster: Config) -> None:
    now = await status.read(cluster)
    if all(node.role == "unreachable" for node in now.nodes.values()):
        raise SetupError(now.why)
    if not now.testing:
        raise SetupError(
            f"The nodes of {cluster.path} do not all say that they are for testing.\n"
            "If this is no production cluster, put `testing = true` at the top of each host's "
            "cluster.toml, and restart them."
        )
    if not now.is_whole:
        raise SetupError(f"The cluster must be whole before a fault. {now.why}")


def _require_same_cluster(cluster: Config, ini: Path) -> None:
    """Refuses a client.ini that could send orders to a cluster that is not for testing."""
    known = [tuple(host.clients) for host in cluster.hosts.values() if host.clients]
    for site in ydapi.Config.load(ini).sites:
        if tuple(site) not in known:
            raise SetupError(
                f"{ini} names {site}, which is not a `clients` address in {cluster.path}.\n"
                "Write the same addresses in both."
            )


async def _shell(command: str, variables: dict[str, str]) -> None:
    process = subprocess.Popen(
        command,
        shell=True,
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        stdout=sys.stderr,
        start_new_session=True,
    )
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(_COMMAND_SECONDS):
                while process.poll() is None:
                    await asyncio.sleep(0.02)
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    require(process.wait() == 0, f"`{command}` ended with status {process.returncode}")
