"""Disks that fail, and data folders that are not what they were."""

import shutil
from collections.abc import Callable

from ydcluster import daemon
from ydops.cluster import recovery
from ydops.cluster.commands import switch_over
from ydops.lab.chaos.faults import ScratchTrial
from ydops.lab.chaos.scenario import scenario
from ydops.lab.chaos.traps import Effect, Point
from ydops.lab.chaos.trial import require
from ydstorage.folder import Identity
from ydstorage.store import Store


@scenario("disk-fails")
async def disk_fails(trial: ScratchTrial) -> None:
    """A disk is full, or fsync fails: that node stops, and its copy counts for nothing."""
    name = trial.primary
    await trial.trap(name, Point.WRITE, Effect.DISK_FULL)
    await trial.takes_over()
    require("No space left" in trial.rig.log(name), f"{name} did not say why it stopped")
    await trial.heal()
    await trial.trap("arb", Point.WRITE, Effect.SYNC_FAILS)
    await trial.stops("arb")
    await trial.trades()
    # With the arbiter gone, any commit would rest on the standby's failing disk.
    await trial.trap(trial.standby, Point.WRITE, Effect.DISK_FULL)
    await trial.until("trading stops", lambda now: "cannot commit" in now.why)
    answered = trial.load.answered
    await trial.outlast_timeout(3)
    require(trial.load.answered == answered, "orders were answered with only one good disk")


async def _can_lead(trial: ScratchTrial) -> None:
    """Makes the standby the primary, so that what it lacked would show as lost."""
    await trial.heal()
    await switch_over(trial.config)
    await trial.takes_over()
    await trial.heal()


@scenario("wrong-folder")
async def wrong_folder(trial: ScratchTrial) -> None:
    """A node returns with a blank folder, then a foreign one: it stays out until it is rebuilt."""
    name = trial.standby
    data = trial.config.hosts[name].data
    await trial.kill(name)
    for kind in ("blank", "foreign"):
        trial.begin(f"{trial.describe(name)} has a {kind} folder")
        shutil.rmtree(data)
        data.mkdir() if kind == "blank" else Store.create(data, Identity("f0e1", name, hosts=3), [])
        trial.rig.start(name)
        await trial.stops(name)
        code = trial.rig.processes[name].returncode
        require(code == daemon.EXIT_BAD_SETUP, f"with a {kind} folder, {name} exited with {code}")
    recovery.rebuild(trial.config, name)
    await _can_lead(trial)


@scenario("restored-folder")
async def restored_folder(trial: ScratchTrial) -> None:
    """A node is restored from a backup: it does not lead until it has heard both others."""
    name, backup = trial.standby, trial.rig.folder / "backup"
    recovery.backup(trial.config, name, backup)
    await trial.trades(20)
    await trial.kill(name, trial.primary)
    trial.begin(f"{trial.describe(name)} is restored from a backup")
    recovery.restore(trial.config, name, backup)
    trial.rig.start(name)
    await trial.until(f"{name} is rebuilding", lambda now: now.nodes[name].role == "rebuilding")
    await trial.outlast_timeout(4)
    trial.require_no_promotion()
    await trial.heal()
    if trial.primary != name:
        await _can_lead(trial)


@scenario("old-folder")
async def old_folder(trial: ScratchTrial) -> None:
    """An old copy of a folder is put back while both others are up: the node catches up."""
    name, copy = trial.standby, trial.rig.folder / "old-copy"
    data = trial.config.hosts[name].data
    await trial.kill(name)
    shutil.copytree(data, copy)
    await _can_lead(trial)
    await trial.kill(name)
    await trial.takes_over()
    trial.begin(f"{name} returns with a copy of its folder from an earlier epoch")
    shutil.rmtree(data)
    copy.rename(data)
    await _can_lead(trial)


@scenario("damaged-file")
async def damaged_file(trial: ScratchTrial) -> None:
    """A bit flips in one data file, and another is cut off: each is repaired from a peer."""
    await _repairs_itself(trial, trial.standby, trial.flip_a_bit)
    await _repairs_itself(trial, "arb", trial.cut_off_file)
    await _can_lead(trial)


async def _repairs_itself(trial: ScratchTrial, name: str, damage: Callable[[str], None]) -> None:
    def has_noticed() -> bool:
        return any(trial.config.hosts[name].data.glob("damaged-*.mdb"))

    await trial.kill(name)
    damage(name)
    trial.rig.start(name)
    # Reading a cut-off file may kill the process. The next start knows, and repairs it.
    await trial.wait("it is noticed", lambda: has_noticed() or not trial.rig.is_running(name))
    await trial.heal()
    require(has_noticed(), f"{name} did not set its damaged file aside")
