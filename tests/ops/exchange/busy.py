"""A day on which two seats and an operator do a bit of everything."""

import random

from tests.ops.exchange.messages import cancel, order, quote
from tests.ops.exchange.rig import Rig
from ydproto.enums import OrderType, TradingStatus

PRICES = {"rb2505": 500, "c1": 500, "c2": 510, "y1": 600, "c1&c2": -10, "y1&c1": 100, "c2&c1": 10}
OUTRIGHTS = [name for name in PRICES if "&" not in name]
SCOPES = [{}, {}, {"exchange": "DCE"}, {"product": "c"}, {"instrument": "c1"}, {"product": "SP"}]


def busy_day(seed, length):
    """The rig, and its seats' traders."""
    dice = random.Random(seed)
    rig = Rig()
    traders = {seat: rig.log_on(seat) for seat in ("s1", "s2")}
    for number in range(2, 2 * length, 2):
        seat = dice.choice(["s1", "s2"])
        if dice.random() < 0.8:
            traders[seat].ask(_request(dice, number))
        else:
            _steer(dice, rig, seat, 20250000 + number)
    return rig, traders


def _request(dice, number):
    roll = dice.random()
    if roll < 0.7:
        return _order(dice, number)
    if roll < 0.8:
        name = dice.choice(OUTRIGHTS)
        bid, volumes = PRICES[name] + dice.choice([-2, 0]), (dice.randint(0, 3), dice.randint(0, 3))
        return quote(number, name, bid, bid + 2, volumes, flags=dice.choice([0, 2]))
    if roll < 0.85:
        flag = dice.randint(1, 11)
        return order(number, 1, 0, instrument="call", flag=flag, instrument2="put")
    if roll < 0.88:
        return cancel(0, sys_id=dice.randint(1, number // 2))
    return cancel(number - dice.randint(1, 12), is_quote=dice.random() < 0.3)


def _order(dice, number):
    name = dice.choice(list(PRICES))
    price, more = PRICES[name] + dice.randint(-2, 2), {}
    if dice.random() < 0.15:
        more = {"trigger_type": dice.randint(1, 2), "trigger_price": price + dice.randint(-1, 1)}
    more |= {"attribute": int(dice.random() < 0.1), "min_volume": dice.randint(0, 2)}
    more["offset"] = dice.choice([0, 1, 5, 6] if "&" in name else [0, 1])
    kind = dice.choice([OrderType.LIMIT] * 5 + list(OrderType))
    return order(number, dice.randint(0, 1), price, dice.randint(0, 6), kind, name, **more)


def _steer(dice, rig, seat, day):
    roll = dice.random()
    if roll < 0.2:
        name = dice.choice(OUTRIGHTS)
        last = PRICES[name] + dice.choice([-2, 0, 2])
        statistics = {"turnover": dice.randrange(10**18), "open_interest": 9, "high": 10**9}
        rig.tick(last, last - 2, last + 2, instrument=name, **statistics)
    elif roll < 0.55:
        rig.set_status(TradingStatus.CONTINUOUS)
    elif roll < 0.7:
        status = dice.choice([*TradingStatus, TradingStatus.AUCTION, TradingStatus.NO_TRADING])
        rig.set_status(status, **dice.choice(SCOPES))
    elif roll < 0.8:
        rig.steer(seat=seat, place=_order(dice, 0).order)
    elif roll < 0.85:
        rig.steer(seat=seat, cancel=dice.randint(1, 50))
    elif roll < 0.91:
        rig.steer(seat=seat, swallow=2)
    elif roll < 0.98:
        rig.steer(seat=seat, release=dice.random() < 0.7)
    else:
        rig.open_day(day)
