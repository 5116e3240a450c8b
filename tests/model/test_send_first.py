"""Checks send_first.pml with spin. docs/developers/model-checking.md says what that proves."""

from typing import NamedTuple

import pytest

from tests.model.spin import Spin

pytestmark = [pytest.mark.model, pytest.mark.timeout(600)]


class Bounds(NamedTuple):
    requests: int
    each: int
    ahead: int = 2
    failovers: int = 1
    drops: int = 0
    deposits: int = 0


ONE_CLIENT = Bounds(requests=2, each=2)
TWO_CLIENTS = Bounds(requests=2, each=1, ahead=1)
DEPOSIT = Bounds(requests=1, each=1, deposits=1)
THREE_REQUESTS = Bounds(requests=3, each=2, ahead=1)
TWICE = Bounds(requests=2, each=1, failovers=2, drops=1)


@pytest.fixture
def spin(tmp_path):
    return Spin("send_first.pml", tmp_path)


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(requests=3, each=3, ahead=3, drops=1),
        Bounds(requests=3, each=2),
        Bounds(requests=2, each=2, failovers=2, drops=1, deposits=1),
        TWICE,
    ],
    ids=str,
)
def test_the_invariants_hold_in_every_state(spin, bounds):
    print(bounds, spin.prove(bounds))


@pytest.mark.parametrize(
    ("event", "bounds"),
    [
        ("second_recovery", TWICE),
        ("late_arrival", ONE_CLIENT),
        ("lost_request", ONE_CLIENT),
        ("refusal_in_doubt", TWO_CLIENTS),
    ],
)
def test_the_search_reaches(spin, event, bounds):
    assert spin.reaches(bounds, event)


@pytest.mark.parametrize(
    ("rule", "bounds", "invariant"),
    [
        ("tags", ONE_CLIENT, "own_identity"),
        ("shut_out", ONE_CLIENT, "at_most_once"),
        ("barrier", ONE_CLIENT, "at_most_once"),
        ("read_first", TWO_CLIENTS, "own_identity"),
        ("hold_back", DEPOSIT, "grounded"),
        ("doubtful_wait", ONE_CLIENT, "true_rejection"),
        ("step_over", TWO_CLIENTS, "unique_id"),
        ("most_ahead", THREE_REQUESTS, "unique_id"),
        ("overtaken", ONE_CLIENT, "in_order"),
        ("not_behind", ONE_CLIENT, "in_order"),
    ],
)
def test_an_invariant_fails_without_the_rule(spin, rule, bounds, invariant):
    assert spin.violation(bounds, rule) == invariant
