"""Runs one scenario on a scratch cluster, and judges it."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path

import msgspec

import ydapi
from ydops import load, promises
from ydops.chaos import dealer, results
from ydops.chaos.faults import ScratchTrial
from ydops.chaos.network import Network
from ydops.chaos.results import Plot, Result, Timeline
from ydops.chaos.rig import Rig
from ydops.chaos.scenario import TRADERS, Scenario
from ydops.chaos.trial import Trial, WrongOutcome
from ydops.chaos.watch import Watch
from ydops.stories import Survey, gather, save, survey_of
from ydops.verify import verify
from ydproto.errors import SetupError

WARM_UP_ORDERS = 20


@dataclass(frozen=True)
class Options:
    seed: int
    duration: float | None
    say: Callable[[str], None]


async def on_scratch_cluster(
    scenario: Scenario, folder: Path, network: Network | None, options: Options
) -> tuple[Result, Timeline]:
    assert scenario.story
    try:
        with Rig(folder, TRADERS + 1, with_traps=True) as rig:
            await rig.lay_out(scenario.timing, network, scenario.backup_path, scenario.send_first)
            rig.start_all()
            await rig.until_started()
            async with (
                Watch(rig.config) as watch,
                load.running(
                    rig.connect,
                    TRADERS,
                    prices=dealer.prices(rig.inputs.instruments),
                    pause=scenario.pause,
                    seed=options.seed,
                    trader=scenario.trader,
                ) as busy,
            ):
                trial = ScratchTrial(rig, watch, busy, options.seed, options.say)
                trial.duration = options.duration or scenario.duration
                story = scenario.story
                witnesses = Witnesses(rig.connect, rig.audit, folder, True, survey_of(rig.config))
                result, timeline = await conduct(
                    scenario, trial, lambda: story(trial), trial.heal, witnesses
                )
    finally:
        if network:
            await network.clear()
    result.network = network.name if network else result.network
    return result, timeline


@dataclass(frozen=True)
class Witnesses:
    connect: load.Connect
    audit: Path
    evidence: Path
    has_logs: bool
    survey: Survey | None = None


async def conduct(
    scenario: Scenario,
    trial: Trial,
    story: Callable[[], Awaitable[None]],
    heal: Callable[[], Awaitable[None]],
    witnesses: Witnesses,
) -> tuple[Result, Timeline]:
    start = time.monotonic()

    async def play() -> None:
        await trial.trades(WARM_UP_ORDERS)
        await trial.becomes_whole()
        await story()

    wrong = await _what_goes_wrong(play())
    unhealed = await _what_goes_wrong(heal())
    timeline = Timeline(Plot(start, time.monotonic()), trial.faults, list(trial.watch.changes))
    stories = await gather(trial.load, witnesses.connect, None if unhealed else witnesses.survey)
    await trial.watch.close()
    verdict = promises.check(stories, promises.read_audit(witnesses.audit), unhealed)
    problems = [wrong] if wrong else []
    if witnesses.has_logs:
        problems += (await asyncio.to_thread(verify, trial.config)).problems
    if problems or not verdict.passed:
        save(stories, witnesses.evidence)
    results.measure(timeline, trial.load)
    result = summarise(scenario, trial.seed, verdict, timeline, problems)
    first_fault = timeline.faults[0].at if timeline.faults else 0.0
    result.gap_ms, result.notes = trial.load.gap_ms(first_fault), trial.notes
    return result, timeline


def summarise(
    scenario: Scenario, seed: int, verdict: promises.Verdict, timeline: Timeline, found: list[str]
) -> Result:
    led = {change.epoch for change in timeline.changes if change.role == "primary"}
    counts = msgspec.structs.asdict(verdict)
    counts["passed"] = verdict.passed and not found
    return Result(
        **counts,
        name=scenario.name,
        about=scenario.about,
        seed=seed,
        network="direct",
        seconds=0.0,
        faults=len(timeline.faults),
        failovers=max(0, len(led) - 1),
        gap_ms=0.0,
        problems=found,
        notes=[],
    )


async def _what_goes_wrong(work: Awaitable[None]) -> str:
    try:
        await work
    except (WrongOutcome, SetupError) as error:
        return str(error)
    except (ydapi.Error, OSError) as error:
        return f"A client failed: {str(error) or 'it had no answer in time'}"
    return ""
