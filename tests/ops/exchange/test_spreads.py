import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.fuzzing import seeded
from tests.ops.exchange.busy import busy_day
from tests.ops.exchange.messages import INSTRUMENTS, buy, sell
from ydops.exchange import audit, spreads
from ydops.exchange.folder import create
from ydops.exchange.history import executions, order_states, positions
from ydops.exchange.listing import Listing, second_leg_price
from ydproto.enums import Offset, OrderType, TradingStatus
from ydproto.errors import SetupError
from ydproto.generated.seat_pb2 import Tick
from ydproto.units import to_float, to_units

C1, C2, SPREAD = ({"instrument": name} for name in ("c1", "c2", "c1&c2"))


@pytest.fixture
def legs(rig):
    maker = rig.log_on("s2")
    maker.ask(buy(1, 500, 2, **C1), sell(2, 501, 3, **C1))
    maker.ask(buy(3, 509, 4, **C2), sell(4, 511, 5, **C2))
    return maker


def implied(tick):
    bid, ask = to_float(tick.implied_bid), to_float(tick.implied_ask)
    return bid, tick.implied_bid_volume, ask, tick.implied_ask_volume


def test_a_spreads_limits_come_from_its_legs(trader):
    told = trader.ask(*(buy(1, price, **SPREAD) for price in (-51, -50, 0, 30, 31)))
    assert told == ["1 REJECTED 1050", *["1 QUEUING 0"] * 3, "1 REJECTED 1049"]


@pytest.mark.parametrize(
    ("price", "first", "second"), [(-8, 502, 510), (0, 510, 510), (30, 520, 490)]
)
def test_two_spread_orders_trade_at_leg_prices_within_the_limits(rig, trader, price, first, second):
    seller = rig.log_on("s2")
    seller.ask(sell(1, price, **SPREAD))
    told = ["1 ALL_TRADED 1", f"1 trades 1 c1&c2 at {price}"]
    told += [f"1 trades 1 c1 at {first}", f"1 trades 1 c2 at {second}"]
    assert trader.ask(buy(1, 30, **SPREAD)) == seller.news() == told
    assert rig.lines(audit.Trade) == []
    assert not trader.tick_of("c1").HasField("last")


def test_the_legs_imply_a_spreads_prices_and_fill_it(rig, trader, legs):
    assert implied(trader.tick_of("c1&c2")) == (-11, 2, -8, 3)
    assert trader.ask(buy(1, -7, 4, **SPREAD)) == [
        "1 QUEUING 3",
        "1 trades 3 c1&c2 at -8",
        "1 trades 3 c1 at 501",
        "1 trades 3 c2 at 509",
    ]
    assert legs.news() == [
        "2 ALL_TRADED 3",
        "2 trades 3 at 501",
        "3 QUEUING 3",
        "3 trades 3 at 509",
    ]
    assert [(t.instrument, t.price) for t in rig.lines(audit.Trade)] == [("c1", 501), ("c2", 509)]
    assert not trader.tick_of("c1&c2").HasField("implied_ask")


@pytest.mark.parametrize(
    ("resting", "other_leg", "incoming", "price", "first", "second"),
    [
        (buy(1, -9, **SPREAD), buy(2, 509, **C2), sell(3, 480, **C1), 500, 500, 509),
        (sell(1, -9, **SPREAD), sell(2, 511, **C2), buy(3, 520, **C1), 502, 502, 511),
        (buy(1, -9, **SPREAD), sell(2, 501, **C1), buy(3, 530, **C2), 510, 501, 510),
        (sell(1, -9, **SPREAD), buy(2, 500, **C1), sell(3, 490, **C2), 509, 500, 509),
    ],
)
def test_a_spread_and_one_leg_imply_the_other_legs_price_and_fill_it(
    rig, trader, resting, other_leg, incoming, price, first, second
):
    other = rig.log_on("s2")
    trader.ask(resting)
    other.ask(other_leg)
    assert price in implied(other.tick_of(incoming.order.instrument))
    assert other.ask(incoming)[:2] == ["3 ALL_TRADED 1", f"3 trades 1 at {price}"]
    assert trader.news() == [
        "1 ALL_TRADED 1",
        "1 trades 1 c1&c2 at -9",
        f"1 trades 1 c1 at {first}",
        f"1 trades 1 c2 at {second}",
    ]


def test_an_implied_price_off_the_tick_is_rounded_in_the_spreads_favour(rig, trader):
    trader.ask(buy(1, 101, instrument="y1&c1"))
    rig.log_on("s2").ask(buy(1, 500, **C1), sell(2, 2, instrument="y1"))
    assert trader.news()[1:3] == ["1 trades 1 y1&c1 at 100", "1 trades 1 y1 at 600"]


def test_a_real_order_trades_before_an_implied_one_at_its_price(rig, trader, legs):
    trader.ask(sell(1, -8, **SPREAD), buy(2, -8, **SPREAD))
    assert legs.news() == []


@pytest.mark.parametrize(("volume", "answer"), [(5, "2 ALL_TRADED 5"), (6, "2 CANCELED 0")])
def test_a_fok_counts_real_and_implied_volume_at_every_level(trader, legs, volume, answer):
    legs.ask(sell(5, 502, 9, **C1))
    trader.ask(sell(1, -7, **SPREAD))
    assert trader.ask(buy(2, -7, volume, OrderType.FOK, **SPREAD))[0] == answer


def test_a_spread_is_refused_in_a_legs_auction_and_cancelled_at_its_end(rig, trader):
    trader.ask(buy(1, -9, **SPREAD))
    rig.set_status(TradingStatus.AUCTION, **C2)
    assert ("c1&c2", TradingStatus.AUCTION) in trader.segments
    assert trader.ask(buy(2, -9, **SPREAD)) == ["2 REJECTED 1026"]
    rig.set_status(TradingStatus.CONTINUOUS, **C2)
    assert trader.news() == ["1 CANCELED 0"]


def test_a_spread_that_was_crossed_while_a_leg_paused_trades_when_it_resumes(rig, trader, legs):
    trader.ask(buy(1, -9, **SPREAD))
    rig.set_status(TradingStatus.NO_TRADING, **C2)
    assert legs.ask(buy(5, 480, **C1), sell(6, 500, 3, **C1))[1] == "6 QUEUING 2"
    assert trader.news() == []
    rig.set_status(TradingStatus.CONTINUOUS, **C2)
    assert trader.news()[:2] == ["1 ALL_TRADED 1", "1 trades 1 c1&c2 at -9"]


def test_the_log_gives_an_accounts_positions_in_the_legs_by_day(rig, trader):
    def spread_trade(day, direction, other, offset):
        ours = direction(1, -9, 2, **SPREAD, offset=offset, trading_day=day)
        ours.order.account = "ann"
        trader.ask(ours, other(2, -9, 2, **SPREAD, trading_day=day))

    spread_trade(20250312, buy, sell, Offset.OPEN)
    spread_trade(20250313, sell, buy, Offset.CLOSE1_OPEN2)
    trades = executions(rig.events)
    assert positions(trades, "ann", 20250312) == {("c1", True): 2, ("c2", False): 2}
    assert positions(trades, "ann") == {("c2", False): 2, ("c2", True): 2}
    assert len(executions(rig.events, trading_day=20250313)) == 4
    assert [s.in_trades for s in order_states(rig.events, trading_day=20250313)] == [2, 2]


def test_a_spread_without_its_legs_is_not_listed(tmp_path):
    with pytest.raises(SetupError, match="c1&c2 is not a spread of two listed"):
        create(tmp_path, [each for each in INSTRUMENTS if each.id != "c2"])


@seeded(100)
@given(*[st.integers(1, 6)] * 2, st.integers(-30, 30), st.integers(-5, 50))
def test_the_second_legs_price_is_the_nearest_that_is_possible(tick1, tick2, spread, near):
    first = Listing("a", tick1, upper_limit=30)
    second = Listing("b", tick2, lower_limit=7, upper_limit=40)
    possible = [p for p in range(7, 41) if p % tick2 == 0 and p + spread in range(tick1, 31, tick1)]
    nearest = min(possible, key=lambda price: abs(price - near), default=None)
    assert second_leg_price(first, second, spread, near) == nearest


@seeded(8)
@given(seed=st.integers(0))
def test_on_any_day_the_legs_make_up_the_spread_and_no_order_trades_beyond_its_terms(seed):
    rig, _ = busy_day(seed, length=300)
    ticks = {each.id: each.tick for each in INSTRUMENTS}
    orders = {state.order.sys_id: state for state in order_states(rig.events)}
    matches = rig.lines(audit.Match)
    for n, match in enumerate(matches):
        if isinstance(match, audit.SpreadTrade):
            first, second = matches[n + 1 : n + 3]
            assert f"{first.instrument}&{second.instrument}" == match.instrument
            assert first.price - second.price == match.price
            assert first.volume == second.volume == match.volume
        else:
            assert match.price > 0 and to_units(match.price) % ticks[match.instrument] == 0
        for sys_id, sign in ((match.buy, 1), (match.sell, -1)):
            order = orders[sys_id].order if sys_id else None
            if order and order.instrument == match.instrument and order.type != OrderType.MARKET:
                assert (order.price - match.price) * sign >= 0
    for state in orders.values():
        least = {OrderType.FOK: state.order.volume, OrderType.FAK: state.order.min_volume}
        assert state.in_trades == 0 or state.in_trades >= least.get(state.order.type, 0)
        assert state.in_trades <= state.order.volume


@seeded(20)
@given(seed=st.integers(0), length=st.integers(10, 80))
def test_the_latest_ticks_have_the_books_real_and_implied_prices(seed, length):
    rig, _ = busy_day(seed, length)
    latest = {tick.instrument: tick for tick in rig.log_on("s3").ticks}
    for name, book in rig.core.market.books.items():
        prices = [side.best and side.best.price for side in (book.bids, book.asks)]
        prices += [spreads.implied(book, buys)[0] for buys in (False, True)]
        tick = latest.get(name, Tick())
        fields = "bid", "ask", "implied_bid", "implied_ask"
        assert [getattr(tick, f) if tick.HasField(f) else None for f in fields] == prices
