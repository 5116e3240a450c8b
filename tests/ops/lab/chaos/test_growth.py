import pytest

from ydops.lab.chaos.monitor import ALLOWANCES, Sizes

START, WORK = 50 * 2**20, 10_000


@pytest.mark.parametrize("what", ALLOWANCES)
@pytest.mark.parametrize("over", [0, 1])
def test_growth_beyond_the_work_is_a_problem_even_if_a_restart_ends_it(what, over):
    sizes, (spare, per_line) = Sizes(), ALLOWANCES[what]
    sizes.note({("a", what): START}, 500)
    sizes.note({("a", what): START + spare + per_line * WORK + over}, 500 + WORK)
    sizes.note({("a", what): START}, 500 + 2 * WORK)
    assert len(sizes.problems()) == over
    assert [(each.grown - each.allowed, each.work) for each in sizes.growth] == [(over, WORK)]
