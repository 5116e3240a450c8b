"""Processes that die, or are asked to stop."""

import signal

from ydops.cluster.commands import set_paused, switch_over
from ydops.exchange import audit
from ydops.lab.chaos.failpoints import Effect, Point
from ydops.lab.chaos.scenario import ScratchRun, require, scenario

ORDER_STEPS = (
    *(Point.RECEIVED, Point.WRITTEN, Point.LEAVING, Point.SENT),
    *(Point.ANSWERED, Point.BOOKED, Point.NOTIFIED),
)


@scenario("primary-killed")
async def primary_killed(run: ScratchRun) -> None:
    """The primary's ydServer is killed, then a guard, then both: the standby takes over."""
    await run.kill_server(run.primary)
    await run.takes_over()
    await run.heal()
    await run.signal_guard(run.primary, signal.SIGKILL)
    await run.takes_over()
    await run.heal()
    await run.kill(run.primary)
    await run.takes_over()


@scenario("killed-mid-order")
async def killed_mid_order(run: ScratchRun) -> None:
    """The primary dies at each step of an order: it is placed once, or rejected for good."""
    for step in ORDER_STEPS:
        await run.inject(run.primary, step, Effect.KILL)
        await run.takes_over()
        await run.heal()


@scenario("arbiter-lost")
async def arbiter_lost(run: ScratchRun) -> None:
    """The arbiter is killed, restarted and frozen: trading goes on under the same primary."""
    await run.kill("arb")
    await run.carries_on()
    await run.heal_without_promotion()
    run.freeze("arb")
    await run.misses(run.primary, "arb")
    await run.carries_on()
    await run.heal_without_promotion()


@scenario("primary-alone")
async def primary_alone(run: ScratchRun) -> None:
    """The arbiter and the standby both die: trading stops with a reason, and later resumes."""
    await run.kill("arb", run.standby)
    await run.until("status says why", lambda now: "cannot commit" in now.why and not now.trading)
    await run.outlast_timeout(1)
    answered, placed = run.load.answered, _acts(run)
    await run.outlast_timeout()
    require(run.load.answered == answered, "a primary on its own answered orders")
    require(_acts(run) == placed, "a primary on its own acted at the exchange")


def _acts(run: ScratchRun) -> int:
    acts = audit.Order | audit.Cancel | audit.Quote | audit.Logon
    return sum(isinstance(event, acts) for event in audit.read(run.cluster.audit))


@scenario("standby-behind")
async def standby_behind(run: ScratchRun) -> None:
    """The primary dies while the standby lags: it takes the arbiter's log before it leads."""
    run.freeze(run.standby)
    await run.load.rush(500)
    lagging = run.watch.answer(run.standby)
    await run.kill(run.primary)
    now = await run.until("the arbiter answers", lambda now: now.nodes["arb"].last_seq)
    ahead = now.nodes["arb"].last_seq or 0
    require(isinstance(lagging, str) or lagging.stance.last_seq < ahead, "the standby did not lag")
    run.cluster.signal(run.standby, signal.SIGCONT)
    await run.takes_over()


@scenario("different-tails")
async def different_tails(run: ScratchRun) -> None:
    """Two primaries in a row die with records that only they hold: the logs converge."""
    first, second = run.primary, run.standby
    await run.inject(first, Point.WRITTEN, Effect.KILL_HOST)
    await run.takes_over(second)
    run.primary, run.standby = second, first
    await run.inject(second, Point.WRITTEN, Effect.KILL_HOST)
    await run.stops(second)
    run.cluster.start(first)
    await run.takes_over(first)
    await run.heal()
    folders = [run.config.hosts[name].data for name in (first, second)]
    await run.wait("both set a tail aside", lambda: all(any(f.glob("*.tail")) for f in folders))


@scenario("killed-mid-promotion")
async def killed_mid_promotion(run: ScratchRun) -> None:
    """The candidate dies during a promotion, and then the arbiter: the next attempt succeeds."""
    for victim in (run.standby, "arb"):
        failpoint = run.arm(victim, Point.PROMISED, Effect.KILL)
        await run.kill(run.primary)
        await run.until_triggered(failpoint)
        if victim == "arb":
            await run.stops(victim)
            run.cluster.start(victim)
        await run.takes_over()
        await run.heal()


@scenario("power-cut")
async def power_cut(run: ScratchRun) -> None:
    """All three hosts die at once, with writes under way: every committed order is kept."""
    for failpoint in [run.arm(name, Point.WRITE, Effect.SLOW) for name in run.config.hosts]:
        await run.until_triggered(failpoint)
    await run.trades(1)
    await run.kill(*run.config.hosts)


@scenario("switchover", timing={"heartbeat_timeout": 600, "hang_timeout": 600})
async def switchover(run: ScratchRun) -> None:
    """A planned switchover, then SIGTERM: clients move without waiting for any timeout."""
    run.begin(f"switchover from {run.primary}")
    await switch_over(run.config)
    await run.takes_over()
    await run.heal()
    await run.signal_guard(run.primary, signal.SIGTERM)
    await run.takes_over()


@scenario("failover-impossible")
async def failover_impossible(run: ScratchRun) -> None:
    """Failover is paused, and later has no standby: status says so while trading goes on."""
    run.begin("failover is paused")
    await set_paused(run.config, True)
    await run.until(
        "status says that failover is paused",
        lambda now: now.trading and now.paused and not now.can_fail_over and "pause" in now.why,
    )
    await run.trades()
    await set_paused(run.config, False)
    await run.heal_without_promotion()
    await run.kill(run.standby)
    await run.until(
        "status says that the standby is gone",
        lambda now: now.trading and not now.can_fail_over and f"{run.standby} is" in now.why,
    )
    await run.trades()
