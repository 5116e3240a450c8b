from itertools import islice
from types import SimpleNamespace

from tests.exchange.messages import buy, sell
from ydops.exchange import audit
from ydops.exchange.playback import paced
from ydproto.generated.exchange_pb2 import SetPhase


def test_a_client_trades_with_the_ticks_volume_until_the_next_tick_replaces_it(floor, trader):
    floor.tick(last=100, bid=99, ask=101, ask_volume=2)
    assert trader.ask(buy(1, 102, 1)) == ["1 ALL_TRADED 1", "1 trades 1 at 101"]
    floor.tick(last=104, bid=None, ask=105)
    assert trader.ask(buy(2, 102), sell(3, 103)) == ["2 QUEUING 0", "3 QUEUING 0"]
    assert [(line.buy, line.sell) for line in floor.lines(audit.Trade)] == [(1, 0)]
    assert len(floor.lines(audit.Order)) == 3


def test_a_tick_fills_the_resting_orders_that_it_crosses_and_keeps_its_own_last(floor, trader):
    trader.ask(buy(1, 102, 8))
    floor.tick(last=100, bid=99, ask=101, ask_volume=5)
    assert trader.news() == ["1 QUEUING 5", "1 trades 5 at 102"]
    tick = trader.ticks[-1]
    assert (tick.last, tick.bid, tick.HasField("ask")) == (100_000_000, 102_000_000, False)


def test_a_crossed_tick_does_not_trade_with_itself(floor, trader):
    floor.tick(last=100, bid=100, ask=100)
    assert floor.lines(audit.Trade) == []
    assert trader.ticks[-1].last == 100_000_000


def test_ticks_are_skipped_outside_continuous_trading(floor, trader):
    trader.ask(buy(1, 102))
    floor.set_phase(SetPhase.NO_TRADING)
    floor.tick(last=100, bid=99, ask=101)
    assert trader.news() == floor.lines(audit.Tick) == []


def test_a_recording_keeps_its_pace_but_not_its_breaks_and_starts_over():
    rows = [SimpleNamespace(time=time) for time in (0, 500, 900_000, 899_000)]
    played = [(row.time, pause) for row, pause in islice(paced(rows, speed=2), 5)]
    assert played == [(0, 0.25), (500, 0.5), (900_000, 0), (899_000, 0.5), (0, 0.25)]
