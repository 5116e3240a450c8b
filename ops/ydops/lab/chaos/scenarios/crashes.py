"""Processes that die, or are asked to stop."""

import signal

from ydops.cluster.commands import set_paused, switch_over
from ydops.exchange import audit
from ydops.lab.chaos.faults import ScratchTrial
from ydops.lab.chaos.scenario import scenario
from ydops.lab.chaos.traps import Effect, Point
from ydops.lab.chaos.trial import require

ORDER_STEPS = (
    *(Point.RECEIVED, Point.WRITTEN, Point.LEAVING, Point.SENT),
    *(Point.ANSWERED, Point.BOOKED, Point.NOTIFIED),
)


@scenario("primary-killed")
async def primary_killed(trial: ScratchTrial) -> None:
    """The primary's ydServer is killed, then a guard, then both: the standby takes over."""
    await trial.kill_server(trial.primary)
    await trial.takes_over()
    await trial.heal()
    await trial.signal_guard(trial.primary, signal.SIGKILL)
    await trial.takes_over()
    await trial.heal()
    await trial.kill(trial.primary)
    await trial.takes_over()


@scenario("killed-mid-order")
async def killed_mid_order(trial: ScratchTrial) -> None:
    """The primary dies at each step of an order: it is placed once, or rejected for good."""
    for step in ORDER_STEPS:
        await trial.trap(trial.primary, step, Effect.KILL)
        await trial.takes_over()
        await trial.heal()


@scenario("arbiter-lost")
async def arbiter_lost(trial: ScratchTrial) -> None:
    """The arbiter is killed, restarted and frozen: trading goes on under the same primary."""
    await trial.kill("arb")
    await trial.carries_on()
    await trial.heal_without_promotion()
    trial.freeze("arb")
    await trial.misses(trial.primary, "arb")
    await trial.carries_on()
    await trial.heal_without_promotion()


@scenario("primary-alone")
async def primary_alone(trial: ScratchTrial) -> None:
    """The arbiter and the standby both die: trading stops with a reason, and later resumes."""
    await trial.kill("arb", trial.standby)
    await trial.until("status says why", lambda now: "cannot commit" in now.why and not now.trading)
    await trial.outlast_timeout(1)
    answered, placed = trial.load.answered, _acts(trial)
    await trial.outlast_timeout()
    require(trial.load.answered == answered, "a primary on its own answered orders")
    require(_acts(trial) == placed, "a primary on its own acted at the exchange")


def _acts(trial: ScratchTrial) -> int:
    acts = audit.Order | audit.Cancel | audit.Quote | audit.Logon
    return sum(isinstance(event, acts) for event in audit.read(trial.rig.audit))


@scenario("standby-behind")
async def standby_behind(trial: ScratchTrial) -> None:
    """The primary dies while the standby lags: it takes the arbiter's log before it leads."""
    trial.freeze(trial.standby)
    await trial.load.rush(500)
    lagging = trial.watch.answer(trial.standby)
    await trial.kill(trial.primary)
    now = await trial.until("the arbiter answers", lambda now: now.nodes["arb"].last_seq)
    ahead = now.nodes["arb"].last_seq or 0
    require(isinstance(lagging, str) or lagging.stance.last_seq < ahead, "the standby did not lag")
    trial.rig.signal(trial.standby, signal.SIGCONT)
    await trial.takes_over()


@scenario("different-tails")
async def different_tails(trial: ScratchTrial) -> None:
    """Two primaries in a row die with records that only they hold: the logs converge."""
    first, second = trial.primary, trial.standby
    await trial.trap(first, Point.WRITTEN, Effect.KILL_HOST)
    await trial.takes_over(second)
    trial.primary, trial.standby = second, first
    await trial.trap(second, Point.WRITTEN, Effect.KILL_HOST)
    await trial.stops(second)
    trial.rig.start(first)
    await trial.takes_over(first)
    await trial.heal()
    folders = [trial.config.hosts[name].data for name in (first, second)]
    await trial.wait("both set a tail aside", lambda: all(any(f.glob("*.tail")) for f in folders))


@scenario("killed-mid-promotion")
async def killed_mid_promotion(trial: ScratchTrial) -> None:
    """The candidate dies during a promotion, and then the arbiter: the next attempt succeeds."""
    for victim in (trial.standby, "arb"):
        trap = trial.set_trap(victim, Point.PROMISED, Effect.KILL)
        await trial.kill(trial.primary)
        await trial.springs(trap)
        if victim == "arb":
            await trial.stops(victim)
            trial.rig.start(victim)
        await trial.takes_over()
        await trial.heal()


@scenario("power-cut")
async def power_cut(trial: ScratchTrial) -> None:
    """All three hosts die at once, with writes under way: every committed order is kept."""
    for trap in [trial.set_trap(name, Point.WRITE, Effect.SLOW) for name in trial.config.hosts]:
        await trial.springs(trap)
    await trial.trades(1)
    await trial.kill(*trial.config.hosts)


@scenario("switchover", timing={"heartbeat_timeout": 600, "hang_timeout": 600})
async def switchover(trial: ScratchTrial) -> None:
    """A planned switchover, then SIGTERM: clients move without waiting for any timeout."""
    trial.begin(f"switchover from {trial.primary}")
    await switch_over(trial.config)
    await trial.takes_over()
    await trial.heal()
    await trial.signal_guard(trial.primary, signal.SIGTERM)
    await trial.takes_over()


@scenario("failover-impossible")
async def failover_impossible(trial: ScratchTrial) -> None:
    """Failover is paused, and later has no standby: status says so while trading goes on."""
    trial.begin("failover is paused")
    await set_paused(trial.config, True)
    await trial.until(
        "status says that failover is paused",
        lambda now: now.trading and now.paused and not now.can_fail_over and "pause" in now.why,
    )
    await trial.trades()
    await set_paused(trial.config, False)
    await trial.heal_without_promotion()
    await trial.kill(trial.standby)
    await trial.until(
        "status says that the standby is gone",
        lambda now: now.trading and not now.can_fail_over and f"{trial.standby} is" in now.why,
    )
    await trial.trades()
