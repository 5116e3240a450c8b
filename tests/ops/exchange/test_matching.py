import pytest

from tests.ops.exchange.messages import buy, cancel, order, sell
from ydops.exchange import audit
from ydproto.enums import OrderType
from ydproto.generated.exchange_pb2 import SetPhase
from ydproto.units import to_float


def test_best_price_trades_first_then_the_oldest_order_each_at_its_own_price(rig, trader):
    seller = rig.log_on("s2")
    seller.ask(sell(1, 3201, 2), sell(2, 3200), sell(3, 3200), sell(4, 3203))
    assert trader.ask(buy(1, 3202, 3)) == [
        "1 ALL_TRADED 3",
        "1 trades 1 at 3200",
        "1 trades 1 at 3200",
        "1 trades 1 at 3201",
    ]
    assert seller.news() == [
        "2 ALL_TRADED 1",
        "2 trades 1 at 3200",
        "3 ALL_TRADED 1",
        "3 trades 1 at 3200",
        "1 QUEUING 1",
        "1 trades 1 at 3201",
    ]
    assert [r.number for r in seller.reports] == list(range(1, 11))
    assert [(r.sys_id, r.trade_id) for r in trader.reports] == [(5, 0), (5, 1), (5, 2), (5, 3)]
    assert [r.trade_id for r in seller.reports if r.trade_id] == [1, 2, 3]


def test_a_seat_may_trade_with_itself(trader):
    trader.ask(sell(1, 3200))
    assert trader.ask(buy(2, 3200, 2)) == [
        "2 QUEUING 1",
        "2 trades 1 at 3200",
        "1 ALL_TRADED 1",
        "1 trades 1 at 3200",
    ]


@pytest.mark.parametrize(
    ("kind", "price", "volume", "answer"),
    [
        (OrderType.FAK, 99, 5, "3 CANCELED 2"),
        (OrderType.FAK, 100, 5, "3 CANCELED 0"),
        (OrderType.FOK, 99, 3, "3 CANCELED 0"),
        (OrderType.FOK, 98, 4, "3 ALL_TRADED 4"),
        (OrderType.MARKET, 0, 5, "3 CANCELED 4"),
        (OrderType.MARKET, 500, 3, "3 ALL_TRADED 3"),
    ],
)
def test_only_a_limit_order_rests(trader, kind, price, volume, answer):
    trader.ask(buy(1, 99, 2), buy(2, 98, 2))
    assert trader.ask(sell(3, price, volume, kind))[0] == answer
    assert trader.ask(buy(4, 1000)) == ["4 QUEUING 0"]


@pytest.mark.parametrize(
    ("bad", "error_no"),
    [
        (buy(1, 3200, instrument="nothing"), 1002),
        (order(1, 7, 3200), 1015),
        (buy(1, 3200, type=9), 1015),
        (buy(1, 3200, 0), 1037),
        (buy(1, 3200, -1), 1037),
        (buy(1, 3900, 1, instrument="IF2503"), 1037),
        (buy(1, 3900, 21, instrument="IF2503"), 1037),
        (buy(1, 0, 11, OrderType.MARKET, "IF2503"), 1037),
        (buy(1, 3900.1, 2, instrument="IF2503"), 1048),
        (buy(1, 4290.2, 2, instrument="IF2503"), 1049),
        (buy(1, 3509.8, 2, instrument="IF2503"), 1050),
        (buy(1, 2e9), 1049),
    ],
)
def test_a_bad_order_is_rejected_and_audited_without_a_sys_id(rig, trader, bad, error_no):
    assert trader.ask(bad) == [f"1 REJECTED {error_no}"]
    assert trader.reports[0].sys_id == 0
    assert [(line.sys_id, line.error_no) for line in rig.lines(audit.Order)] == [(0, error_no)]


def test_the_limits_themselves_are_allowed_and_an_instrument_without_any_takes_any_price(trader):
    orders = buy(1, 3510, 2, instrument="IF2503"), sell(2, 4290, 20, instrument="IF2503")
    assert trader.ask(*orders, buy(3, -5), sell(4, 10**8)) == [
        f"{n} QUEUING 0" for n in range(1, 5)
    ]


def test_a_cancel_succeeds_once_and_every_refusal_says_why(rig, trader):
    trader.ask(buy(1, 3200, 3), sell(2, 3200), buy(3, 3200, 0))
    assert rig.log_on("s2").ask(cancel(1)) == ["1 not cancelled 1024"]
    assert trader.ask(cancel(1), cancel(1), cancel(2), cancel(3), cancel(-4), sell(5, 3200)) == [
        "1 CANCELED 1",
        "1 not cancelled 1029",
        "2 not cancelled 1028",
        "3 not cancelled 1024",
        "-4 not cancelled 1024",
        "5 QUEUING 0",
    ]


def test_a_repeated_local_id_is_a_new_order_and_a_cancel_means_the_later_one(rig, trader):
    trader.ask(buy(7, 3200), buy(7, 3200))
    trader.ask(sell(8, 3200), cancel(7))
    assert [line.sys_id for line in rig.lines(audit.Order) if line.local_id == 7] == [1, 2]
    assert [line.sys_id for line in rig.lines(audit.Cancel)] == [2]


def test_nothing_is_taken_while_there_is_no_trading(rig, trader):
    trader.ask(buy(1, 3200))
    rig.set_phase(SetPhase.NO_TRADING)
    assert trader.ask(buy(2, 3200), cancel(1)) == ["2 REJECTED 1026", "1 not cancelled 1026"]


def test_an_auction_gathers_limit_orders_and_matches_them_when_it_ends(rig, trader):
    rig.set_phase(SetPhase.AUCTION)
    assert trader.ask(
        buy(1, 102, 3), sell(2, 100, 2), sell(3, 99), cancel(3), sell(4, 99, 1, OrderType.FAK)
    ) == ["1 QUEUING 0", "2 QUEUING 0", "3 QUEUING 0", "3 CANCELED 0", "4 REJECTED 1026"]
    rig.set_phase(SetPhase.AUCTION)
    assert trader.news() == []
    rig.set_phase(SetPhase.CONTINUOUS)
    assert trader.news() == [
        "1 QUEUING 2",
        "1 trades 2 at 102",
        "2 ALL_TRADED 2",
        "2 trades 2 at 102",
    ]


@pytest.mark.parametrize(
    ("last", "orders", "price"),
    [
        (None, [buy(3, 105, 5), sell(4, 100, 2), sell(5, 104, 9)], 104),
        (None, [buy(3, 101), buy(4, 100, 5), sell(5, 100), sell(6, 101, 2)], 101),
        (90, [buy(3, 110), buy(4, 104), sell(5, 100)], 105),
        (108, [buy(3, 110), sell(4, 100)], 108),
        (None, [buy(3, 110), sell(4, 100)], 105),
        (None, [buy(3, 101), sell(4, 100)], 100),
    ],
    ids=["most volume", "least imbalance", "no imbalance", "nearest last", "middle", "lower"],
)
def test_an_auction_chooses_its_price(rig, trader, last, orders, price):
    if last:
        trader.ask(buy(1, last), sell(2, last))
    rig.set_phase(SetPhase.AUCTION)
    trader.ask(*orders)
    rig.set_phase(SetPhase.NO_TRADING)
    assert rig.lines(audit.Trade)[-1].price == to_float(trader.ticks[-1].last) == price
