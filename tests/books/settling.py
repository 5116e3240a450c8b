"""Settling the small market's trader, and starting its next day. Amounts are in yuan."""

from tests.books.market import INSTRUMENTS, LONG, REFS, SHORT, Trader
from ydbooks.money.settlement import settle
from ydproto.generated.request_pb2 import Assignment
from ydproto.units import FEN, to_float, to_units

TOTALS = (
    *("pre_balance", "deposit", "withdraw", "close_profit", "position_profit", "premium_in"),
    *("premium_out", "exercise_profit", "delivery_cash", "commission", "message_commission"),
    *("margin", "frozen", "option_value", "accumulated_profit", "balance", "available"),
)


def replayed(*facts, **terms):
    """A trader whose positions list every trade, as in a replay."""
    trader = Trader(*facts, **terms)
    trader.catalog.keeps_trades = True
    return trader


def close_day(trader, prices, assignments=None):
    before = trader.ledger.snapshot([])
    prices = {REFS[name]: to_units(price) for name, price in prices.items()}
    result = settle(trader.ledger, prices, assignments)
    assert trader.ledger.snapshot([]) == before
    if trader.catalog.rules >= 3:
        assert_adds_up(result)
    return result


def assert_adds_up(result):
    assert [name for name in TOTALS if getattr(result, name) % FEN] == []
    for rows, name, total in (
        (result.held, "position_profit", result.position_profit),
        (result.held, "market_value", result.option_value),
        (result.held, "margin", sum(row.margin for row in result.positions)),
        (result.closed, "close_profit", result.close_profit),
        (result.exercises, "profit", result.exercise_profit),
        (result.exercises, "fee", result.exercise_fee),
        (result.deliveries, "margin", result.delivery_margin),
    ):
        amounts = [getattr(row, name) for row in rows]
        assert (sum(amounts), [each for each in amounts if each % FEN]) == (total, []), name
    assert sum(lots.volume for lots in result.held) == sum(row.carried for row in result.positions)


def next_day(result, *facts, **terms):
    trader = replayed(*facts, *result.facts, balance=to_float(result.balance), **terms)
    trader.catalog.trading_day += 1
    return trader


def filed(name, volume, direction=SHORT, hedge=1, **more):
    return Assignment(
        instrument=REFS[name], direction=direction, hedge=hedge, volume=volume, **more
    )


def held(result):
    """Name, lots and open price. Short lots are negative."""
    return [
        (_name(it), it.volume if it.direction == LONG else -it.volume, to_float(it.open_price))
        for it in result.held
    ]


def events(result):
    return [(_name(it), it.outcome, it.volume) for it in result.exercises]


def yuan(result, *names):
    return tuple(to_float(getattr(result, name)) for name in names)


def _name(row):
    return INSTRUMENTS[row.instrument].id
