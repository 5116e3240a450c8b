"""Runs one scenario on a scratch cluster, and judges it."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

import ydapi
from ydops.lab import load, promises
from ydops.lab.chaos import broker, growth, results
from ydops.lab.chaos.checks.evidence import Evidence
from ydops.lab.chaos.checks.verdict import judge
from ydops.lab.chaos.faults import ScratchTrial
from ydops.lab.chaos.market import Market, samples
from ydops.lab.chaos.network import Network
from ydops.lab.chaos.results import Plot, Result, Timeline
from ydops.lab.chaos.rig import Rig
from ydops.lab.chaos.scenario import Scenario
from ydops.lab.chaos.trial import Trial, WrongOutcome
from ydops.lab.chaos.venue import SimulatedVenue, Venue
from ydops.lab.chaos.watch import Watch
from ydops.lab.stories import Story, Survey, gather, save, survey_of
from ydops.verify.command import verify
from ydproto.errors import SetupError
from ydproto.units import to_float

WARM_UP_ORDERS = 20


@dataclass(frozen=True)
class Options:
    seed: int
    duration: float | None
    say: Callable[[str], None]
    send_first: bool = True
    market: Market = field(default_factory=samples)


@dataclass(frozen=True)
class Witnesses:
    connect: load.Connect
    judge: Callable[[Sequence[Story], str], promises.Verdict]
    """It also takes why the cluster is not whole, if it is not."""
    evidence: Path
    has_logs: bool
    survey: Survey | None = None


async def on_scratch_cluster(
    scenario: Scenario,
    folder: Path,
    network: Network | None,
    options: Options,
    venue: Venue | None = None,
) -> tuple[Result, Timeline]:
    market = options.market
    try:
        with Rig(folder, market.for_cluster(folder, 1, options.seed), with_traps=True) as rig:
            venue = venue or SimulatedVenue(rig.audit)
            layout = scenario.timing, network, scenario.backup_path, venue.seats
            await rig.lay_out(options.send_first, *layout)
            rig.start_all()
            await rig.until_started()
            async with (
                Watch(rig.config) as watch,
                broker.running(
                    *(rig.connect, market.prices, market.moving, venue.audit_length),
                    regular=scenario.trader,
                    pause=scenario.pause,
                    seed=options.seed,
                ) as (busy, operator),
            ):
                trial = ScratchTrial(rig, watch, busy, operator, options.seed, options.say)
                trial.duration = options.duration or scenario.duration
                trial.notes += market.inputs.notes
                result, timeline = await _conduct_on_scratch(scenario, trial, market, venue)
    finally:
        if network:
            await network.clear()
    result.network = network.name if network else result.network
    return result, timeline


async def _conduct_on_scratch(
    scenario: Scenario, trial: ScratchTrial, market: Market, venue: Venue
) -> tuple[Result, Timeline]:
    rig, operator, sizes = trial.rig, trial.operator, growth.Sizes()

    async def story() -> None:
        assert scenario.story
        sampling = growth.sampling(rig, sizes, venue.audit_length)
        async with sampling if scenario.is_long else nullcontext():
            await scenario.story(trial)

    async def finish() -> None:
        await trial.heal()
        await trial.wait(broker.TRIED, operator.has_tried_all)
        await trial.load.stop()
        # Or the server and the clients would value the positions at different prices.
        await venue.halt(rig.config, market.moving)

    def verdict(stories: Sequence[Story], unhealed: str) -> promises.Verdict:
        balances = {row.id: to_float(row.balance) for row in rig.inputs.accounts}
        evidence = Evidence(stories, venue.events(), operator.acts, balances)
        return judge(evidence, market.tables, operator.near_their_funds, unhealed)

    witnesses = Witnesses(rig.connect, verdict, rig.folder, True, survey_of(rig.config))
    result, timeline = await conduct(
        scenario, trial, story, finish, witnesses, lambda: operator.problems() + sizes.problems()
    )
    result.growth = sizes.growth
    if not result.passed:
        operator.save(rig.folder / "operator.json")
    return result, timeline


async def conduct(
    scenario: Scenario,
    trial: Trial,
    story: Callable[[], Awaitable[None]],
    heal: Callable[[], Awaitable[None]],
    witnesses: Witnesses,
    other_problems: Callable[[], list[str]] = list,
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
    verdict = witnesses.judge(stories, unhealed)
    problems = ([wrong] if wrong else []) + other_problems()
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
