import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.fuzzing import seeded
from tests.ops.exchange.busy import busy_day
from tests.ops.exchange.messages import INSTRUMENTS, buy, cancel, quote, sell
from tests.ops.exchange.rig import Rig, new_market
from ydops.exchange import audit, recovery
from ydops.exchange.history import executions, order_states, report_counts
from ydproto.enums import TradingStatus
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.exchange_pb2 import MarketDay
from ydproto.generated.seat_pb2 import Report
from ydproto.units import to_units


@pytest.fixture
def path(tmp_path):
    return tmp_path / "audit.jsonl"


def restarted(path):
    market = new_market()
    length = max(recovery.replay(path, market), default=0)
    return Rig(market), length


def test_orders_and_matches_are_plain_json_lines_in_yuan(rig, trader):
    trader.ask(sell(1, 3900.2, 2, instrument="IF2503"), buy(2, 3901, 3, instrument="IF2503"))
    _, _, order, trade = map(json.loads, audit.encode(rig.events).splitlines())
    assert order == {
        "event": "order", "account": "trader1", "instrument": "IF2503", "price": 3901, "volume": 3,
        "direction": 0, "offset": 0, "hedge": 1, "type": 0, "local_id": 2,
        "seat": "s1", "node": "a", "epoch": 1, "sys_id": 2, "error_no": 0,
        "status": 1, "traded": 2, "trades": 1, "reports": 3, "time": rig.now, "report": 2,
        "follows": 1,
    }  # fmt: skip
    assert trade == {
        "event": "trade", "instrument": "IF2503", "price": 3900.2, "volume": 2, "trade_id": 1,
        "buy": 2, "sell": 1, "buy_report": 3, "sell_report": 5, "time": rig.now,
    }  # fmt: skip


def test_a_reader_leaves_out_a_half_written_last_line_but_not_a_damaged_one(path):
    events = busy_day(seed=1, length=30)[0].events
    path.write_bytes(audit.encode(events)[:-1])
    assert list(audit.read(path)) == events[:-1]
    path.write_bytes(audit.encode(events[:2]) + b'{"event":"ord\n')
    with pytest.raises(SetupError, match="Line 3 of"):
        list(audit.read(path))


@seeded(5)
@given(seed=st.integers(0))
def test_the_log_alone_tells_what_a_seat_knew_at_each_report(seed):
    rig, traders = busy_day(seed, length=120)
    *_, (_, counts) = report_counts(rig.events)
    assert counts == {seat: len(trader.reports) for seat, trader in traders.items()}
    for seat, trader in traders.items():
        known, trades = {}, []
        for report in trader.reports:
            if report.kind == Report.ORDER and report.sys_id:
                state = report.status, report.volume, report.triggered
                known.setdefault(report.sys_id, [0, 0, 0, 0])[:3] = state
            elif report.kind == Report.TRADE:
                if not report.instrument or "&" in report.instrument:
                    known[report.sys_id][3] += report.volume
                if "&" not in report.instrument:
                    trades.append((report.sys_id, report.trade_id, report.price, report.volume))
            as_of = {seat: report.number}
            assert known == {
                s.order.sys_id: [s.status, s.traded, s.triggered, s.in_trades]
                for s in order_states(rig.events, as_of)
                if s.order.sys_id
            }
            assert sorted(trades) == sorted(
                (e.order.sys_id, e.trade.trade_id, to_units(e.trade.price), e.trade.volume)
                for e in executions(rig.events, as_of)
            )


@seeded(8)
@given(seed=st.integers(0))
def test_a_restarted_exchange_replays_the_same_reports_and_ticks_and_goes_on_alike(path, seed):
    rig, traders = busy_day(seed, length=300)
    path.write_bytes(audit.encode(rig.events))
    again, length = restarted(path)
    assert length == path.stat().st_size
    again.now = rig.now
    for seat, trader in traders.items():
        told = trader.reports
        before, after = rig.log_on(seat, after_tick=1), again.log_on(seat, after_tick=1)
        assert after.reports == told
        assert after.messages == before.messages
    more = buy(1000, 510, 50), sell(1001, 490, 99), *map(cancel, range(600))
    assert after.ask(*more) == before.ask(*more)
    assert after.ticks == before.ticks


def test_instruments_listed_during_the_day_take_their_status_and_outlast_a_restart(
    rig, trader, path
):
    trader.ask(buy(1, 500, instrument="c1"))
    rig.set_status(TradingStatus.CLOSED, exchange="CFFEX")
    listed = [Instrument.FromString(each.SerializeToString()) for each in INSTRUMENTS]
    listed[2].upper_limit = to_units(550)
    for name, exchange in (("c3", "DCE"), ("IH2", "CFFEX")):
        listed.append(Instrument(ref=len(listed), id=name, exchange=exchange, tick=to_units(1)))
    rig.steer(relist=MarketDay(trading_day=20250313, instruments=listed))
    orders = [buy(2, 550, instrument="c1"), buy(3, 9, instrument="c3"), buy(4, 9, instrument="IH2")]
    trader.news()
    trader.ask(*orders, sell(5, 500, 2, instrument="c1"))
    assert [line.error_no for line in rig.lines(audit.Order)] == [0, 0, 0, 1026, 0]
    assert len(rig.lines(audit.Trade)) == 2
    path.write_bytes(audit.encode(rig.events))
    assert restarted(path)[1] == path.stat().st_size


def test_the_busy_days_hold_every_kind_of_line():
    kinds = {type(line) for seed in range(5) for line in busy_day(seed, 300)[0].events}
    # These two have their own tests of a restart: in ctp/test_server.py, and above.
    assert kinds == set(audit.Event.__args__) - {audit.Ctp, audit.Listed}


def test_a_write_torn_at_any_point_loses_an_order_with_all_its_trades_or_not_at_all(
    rig, trader, path
):
    trader.ask(sell(1, 100), sell(2, 101))
    before = len(audit.encode(rig.events))
    trader.ask(buy(3, 101, 2))
    log = audit.encode(rig.events)
    line_ends = [n for n in range(before, len(log)) if log[n - 1 : n] == b"\n"]
    for size in [*line_ends, *range(before + 1, len(log), 37), len(log) - 1]:
        path.write_bytes(log[:size])
        again, length = restarted(path)
        assert length == before
        assert again.log_on("s1").reports == trader.reports[:2]


def test_an_order_with_an_absurd_price_does_not_spoil_the_restart(rig, trader, path):
    for price in (2**63 - 1, -(2**63), 10**15 + 1, 10**15 - 1, 2**53 + 1, 1234567890123456789):
        request = buy(1, 0)
        request.order.price = price
        trader.ask(request)
    path.write_bytes(audit.encode(rig.events))
    assert restarted(path)[0].log_on("s1").reports == trader.reports


@pytest.mark.parametrize("missing", range(4))
def test_a_log_with_a_line_taken_out_is_refused(rig, trader, path, missing):
    trader.ask(sell(1, 100), buy(2, 100), buy(3, 100))
    del rig.events[missing]
    path.write_bytes(audit.encode(rig.events))
    with pytest.raises(SetupError, match=f"Line {missing + 1} of .* does not follow"):
        restarted(path)


def test_a_quote_that_lacks_a_side_at_the_end_of_the_log_is_cut_whole(rig, trader, path):
    trader.ask(quote(1, "c1", 499, 501))
    path.write_bytes(audit.encode(rig.events[:-1]))
    again, length = restarted(path)
    assert (length, again.log_on("s1").reports) == (len(audit.encode(rig.events[:1])), [])
