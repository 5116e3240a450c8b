"""Checks cluster.pml with spin. docs/model.md says what that proves; -s shows the state counts."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest

pytestmark = [pytest.mark.model, pytest.mark.timeout(600)]

MODEL = "cluster.pml"


class Bounds(NamedTuple):
    epochs: int
    batches: int
    delays: int = 0
    disk_losses: int = 0


SMALL = Bounds(epochs=2, batches=2)
ELECTIONS = Bounds(epochs=4, batches=1)
LOGS = Bounds(epochs=3, batches=3)
DELAY = Bounds(epochs=2, batches=2, delays=1)
REBUILD = Bounds(epochs=3, batches=1, disk_losses=1)
LONG_REBUILD = Bounds(epochs=3, batches=2, disk_losses=1)
BOTH = Bounds(epochs=2, batches=1, delays=1, disk_losses=1)


@pytest.fixture
def search(tmp_path):
    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def search(bounds, broken="nothing", witness="nothing"):
        for tool in ("spin", "gcc"):
            assert shutil.which(tool), f"the model needs {tool}: apt-get install {tool}"
        for source in Path(__file__).parent.glob("*.pml"):
            shutil.copy(source, tmp_path)
        choices = bounds._asdict() | {"broken": broken, "witness": witness}
        run("spin", *(f"-D{key.upper()}={value}" for key, value in choices.items()), "-a", MODEL)
        # Most searches that stop at an error are over sooner than the optimiser would be.
        speed = "-O1" if broken == witness == "nothing" or bounds == LONG_REBUILD else "-O0"
        run("gcc", speed, "-w", "-DSAFETY", "-DNOREDUCE", "-DMEMLIM=2000", "-o", "pan", "pan.c")
        return run("./pan", "-n", "-m100000", "-w22")

    return search


def violation(output):
    found = re.search(r"assertion violated (.*) \(at depth", output)
    assert found, output
    return found[1]


@pytest.mark.parametrize("bounds", [ELECTIONS, LOGS, DELAY, REBUILD, BOTH, LONG_REBUILD], ids=str)
def test_the_invariants_hold_in_every_state(search, bounds):
    if bounds == LONG_REBUILD and "YD_EFFORT" not in os.environ:
        pytest.skip("takes as long as all the others: set YD_EFFORT=1")
    output = search(bounds)
    # Bitstate and hash-compact searches, which can miss states, announce themselves otherwise.
    assert "Full statespace search" in output
    assert not re.search("depth too small|not completed|MEMLIM|out of memory", output), output
    assert re.search(r"errors: 0$", output, re.MULTILINE), output
    print(bounds, re.search(r"\S+ states, stored", output)[0])


@pytest.mark.parametrize(
    ("event", "bounds"),
    [
        ("commit", SMALL),
        ("failover", SMALL),
        ("crash_in_fetch", SMALL),
        ("relay", SMALL),
        ("cut", SMALL),
        ("stale", SMALL),
        ("rejoin", BOTH),
    ],
)
def test_the_search_reaches(search, event, bounds):
    # Spin prints the two sides of `WITNESS != event` as numbers.
    assert re.fullmatch(r"\((\d+)!=\1\)", violation(search(bounds, witness=event)))


@pytest.mark.parametrize(
    ("rule", "bounds"),
    [
        ("later_log", SMALL),
        ("old_epoch", SMALL),
        ("own_epoch", ELECTIONS),
        ("follows_on", SMALL),
        ("sync_before_ack", SMALL),
        ("forgetting", BOTH),
        ("vouching", LONG_REBUILD),
    ],
)
def test_an_invariant_fails_without_the_rule(search, rule, bounds):
    assert re.search("chosen|led", violation(search(bounds, broken=rule)))
