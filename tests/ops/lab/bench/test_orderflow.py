"""The bench's order flow, against the real requests from which its shape was taken."""

from collections import defaultdict
from itertools import islice
from statistics import mean, quantiles

import pytest
from sortedcontainers import SortedList

from tests.orderflow import STOCKS, TICK, Add, Cancel, Phase, rebuild
from ydops.lab.bench import orderflow
from ydproto.enums import Direction
from ydproto.generated.exchange_pb2 import SetPhase

LOT = 100


def generated(warm_up, requests):
    """The first requests are not counted. They fill the book with old orders to cancel."""
    steps = [
        Cancel(it.number)
        if isinstance(it, orderflow.Cancel)
        else Add(it.number, it.direction, it.ticks * TICK, it.volume * LOT)
        for it in islice(orderflow.requests(accounts=10, instruments=1), warm_up + requests)
    ]
    return [Phase(SetPhase.AUCTION), *steps[:warm_up], Phase(SetPhase.CONTINUOUS), *steps[warm_up:]]


def measure(*days):
    """Matches each day's steps by price and time, and lists what continuous trading had."""
    found = defaultdict(list)
    for steps in days:
        sides, resting, noted = (SortedList(), SortedList()), {}, found
        for now, step in enumerate(steps):
            if isinstance(step, Phase):
                noted = found if step.phase == SetPhase.CONTINUOUS else defaultdict(list)
            elif isinstance(step, Cancel):
                if entry := resting.pop(step.id, None):
                    side, key, _ = entry
                    sides[side].remove(key)
                    noted["cancel ages"].append(now - key[1])
            else:
                add(step, now, sides, resting, noted)
    return found


def add(order, now, sides, resting, noted):
    others, left, fills = sides[1 - order.side], order.volume, 0
    rank = -order.price if order.side == Direction.BUY else order.price
    while left and others and others[0][0] + rank <= 0:
        entry = resting[others[0][2]]
        traded = min(left, entry[2])
        left, entry[2], fills = left - traded, entry[2] - traded, fills + 1
        if not entry[2]:
            del resting[others.pop(0)[2]]
    noted["taking lots" if fills else "resting lots"].append(order.volume / LOT)
    if fills:
        noted["fills"].append(fills)
    elif others:
        noted["resting ticks"].append((others[0][0] + rank) / TICK)
    if left:
        resting[order.id] = [order.side, (rank, now, order.id), left]
        sides[order.side].add((rank, now, order.id))


def shares(found):
    counts = [len(found[kind]) for kind in ("resting lots", "taking lots", "cancel ages")]
    return [count / sum(counts) for count in counts]


def test_it_has_the_shape_of_the_real_requests(data):
    days = [rebuild(data, stock)[0] for stock in STOCKS]
    real, ours = measure(*days), measure(generated(20_000, 20_000))
    assert shares(ours) == pytest.approx(shares(real), abs=0.02)
    assert mean(ours["fills"]) == pytest.approx(mean(real["fills"]), rel=0.2)
    for name in ("resting lots", "taking lots", "resting ticks", "cancel ages"):
        expected = pytest.approx(quantiles(real[name], n=4), rel=0.2)
        assert quantiles(ours[name], n=4) == expected, name


def test_an_account_keeps_to_one_side_and_cancels_only_its_own_orders():
    sides, owners = {}, {}
    for it in islice(orderflow.requests(accounts=5, instruments=7), 2000):
        if isinstance(it, orderflow.Cancel):
            assert owners.pop(it.number) == it.account
        else:
            owners[it.number] = it.account
            assert sides.setdefault((it.account, it.instrument), it.direction) == it.direction
    assert len(sides) == 5 * 7
