"""Checks cluster.pml with spin. Run with -s to see the state counts.

docs/developers/model-checking.md says what the check proves.
"""

import os
import re
from typing import NamedTuple

import pytest

from tests.model.spin import Spin

pytestmark = [pytest.mark.model, pytest.mark.timeout(600)]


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
def spin(tmp_path):
    return Spin("cluster.pml", tmp_path)


@pytest.mark.parametrize("bounds", [ELECTIONS, LOGS, DELAY, REBUILD, BOTH, LONG_REBUILD], ids=str)
def test_the_invariants_hold_in_every_state(spin, bounds):
    if bounds == LONG_REBUILD and "YD_EFFORT" not in os.environ:
        pytest.skip("takes as long as all the others: set YD_EFFORT=1")
    print(bounds, spin.prove(bounds))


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
def test_the_search_reaches(spin, event, bounds):
    assert spin.reaches(bounds, event)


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
def test_an_invariant_fails_without_the_rule(spin, rule, bounds):
    assert re.search("chosen|led", spin.violation(bounds, rule, is_long=bounds == LONG_REBUILD))
