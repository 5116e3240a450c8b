"""Logins, streams and limits, and both answers to each question that only a real front settles."""

import pytest

from tests.ops.exchange.ctp.rig import Rig, error_in, steps_of
from ydops.exchange import audit
from ydops.exchange.ctp.session import FROM_NUMBER, QUICK


def numbers(peer):
    return [it["SeqNo"] for it in peer.all("OnRtnPrivateSeqNo")]


def test_new_login_leaves_the_older_session_able_to_trade(rig, trader):
    newer = rig.log_in()
    trader.insert("rb2505", 3200)
    assert steps_of(newer.heard) == ["O:a", "O:3"]
    assert min(trader.login["SessionID"], newer.login["SessionID"]) < 0
    assert trader.login["FrontID"] != newer.login["FrontID"]


def test_dead_session_counts_against_the_limit_for_as_long_as_it_lingers(rig, trader):
    rig.set(max_sessions=1, linger_ms=500)
    second = rig.connect()
    assert second.try_login() == 60
    trader.close()
    rig.turn(499)
    assert second.try_login() == 60
    rig.turn(1)
    assert second.try_login() == 0


def test_silent_connection_is_dropped(rig, trader, other):
    rig.turn(100_000)
    other.send("")
    rig.turn(20_001)
    assert (trader.session.is_dismissed, other.session.is_dismissed) == (True, False)


def test_wrong_passwords_in_a_row_lock_the_user(rig):
    peer = rig.connect()
    assert [peer.try_login("wrong") for _ in range(6)] == [3] * 6
    assert peer.try_login() == 75
    assert rig.connect("1002").try_login() == 0


def test_nothing_is_served_out_of_turn(rig):
    peer = rig.connect()
    assert peer.error("ReqQryOrder") == 6
    assert peer.error("ReqUserLogin", BrokerID="9999", UserID="1001", Password="secret") == 64
    assert peer.error("ReqAuthenticate", BrokerID="9999", UserID="1001", AppID="other") == 63
    peer.try_login()
    assert steps_of(peer.send("ReqQryNotice")) == ["OnRspError:27"]


@pytest.mark.parametrize("error", [1, 7, 8])
def test_half_awake_front_ends_its_sessions_and_answers_try_later(rig, trader, error):
    rig.set(hours=f"error_{error}")
    assert trader.session.is_dismissed
    assert rig.connect().try_login() == error


def test_shut_front_drops_a_connection_or_says_nothing():
    dropped, ignored = Rig(hours="dropping").connect(), Rig(hours="silent").connect()
    assert [it["callback"] for it in dropped.heard] == ["OnFrontConnected"]
    assert dropped.session.is_dismissed
    assert (ignored.send("ReqAuthenticate"), ignored.heard) == ([], [])


@pytest.mark.parametrize(
    ("way", "while_alive", "after"), [("live", 1, 0), ("stale", 1, 1), ("own_front", 0, 0)]
)
def test_list_of_sessions_on_another_front(rig, trader, way, while_alive, after):
    rig.set(user_sessions=way)
    asker, front_id = rig.log_in(), trader.login["FrontID"]
    assert len(asker.ask("ReqQryUserSession", FrontID=front_id)) == while_alive
    trader.close()
    assert len(asker.ask("ReqQryUserSession", FrontID=front_id)) == after
    (own,) = asker.ask("ReqQryUserSession", FrontID=asker.login["FrontID"])
    assert own["SessionID"] == asker.login["SessionID"]


def test_list_of_sessions_may_be_refused():
    assert Rig(user_sessions="refused").log_in().error("ReqQryUserSession", FrontID=1) == 9


@pytest.mark.parametrize(
    ("marker", "steps"),
    [
        ("private", ["O:a", "O:3", "OnErrRtnOrderAction:25"]),
        ("dialog", ["O:a", "O:3"]),
        ("early", ["OnErrRtnOrderAction:25", "O:a", "O:3"]),
    ],
)
def test_where_error_25_comes_in_a_slow_replay(rig, trader, marker, steps):
    trader.insert("rb2505", 3200)
    rig.set(marker=marker, stream_lag_ms=100)
    newer = rig.log_in()
    newer.send_marker(OrderActionRef=7)
    rig.turn(100)
    assert steps_of(newer.heard) == ["OnRspOrderAction:25", *steps]


@pytest.mark.parametrize(("way", "seen"), [("same", [1, 2]), ("differ", [3, 4]), ("none", [])])
def test_numbers_of_a_replay(rig, trader, way, seen):
    trader.insert("rb2505", 3200)
    rig.set(numbers=way)
    assert numbers(rig.log_in()) == seen


def test_replay_starts_where_the_library_was_told(rig, trader):
    trader.insert("rb2505", 3200)
    assert numbers(rig.log_in(Private=QUICK)) == []
    assert numbers(rig.log_in(Private=FROM_NUMBER, SeqNo=2)) == [2]


def test_cleared_stream_counts_from_1_again_while_queries_keep_the_day(rig, trader):
    trader.insert("rb2505", 3200)
    rig.steer("clear_streams")
    assert trader.session.is_dismissed
    newer = rig.log_in()
    (order,) = newer.ask("ReqQryOrder")
    newer.cancel(order)
    assert (numbers(newer), steps_of(newer.heard)) == ([1, 2], ["O:3", "O:5"])


@pytest.mark.parametrize(("queued", "placed"), [("dropped", 2), ("carried_out", 3)])
def test_requests_beyond_the_rate_wait_in_silence(rig, trader, queued, placed):
    rig.set(requests_per_second=1, queued=queued)
    rig.turn(1000)
    answers = [steps_of(trader.insert("rb2505", 3200)) for _ in range(3)]
    assert answers == [["O:a", "O:3"], [], []]
    rig.turn(1000)
    assert rig.steer("sessions")[0]["waiting"] == 1
    trader.close()
    assert rig.steer("sessions") == []
    rig.turn(1000)
    assert len(rig.reached(audit.Order)) == placed


def test_too_many_orders_get_116_and_too_many_queries_90_unless_from_an_operator(rig, trader):
    rig.set(orders_per_second=1, queries_per_second=1)
    assert [error_in(trader.insert("rb2505", 3200)) for _ in range(2)] == [0, 116]
    assert [steps_of(trader.send("ReqQryTrade")) for _ in range(2)] == [[], ["OnRspError:90"]]
    operator = rig.log_in("op")
    assert [operator.error("ReqQryTrade") for _ in range(2)] == [0, 0]


@pytest.mark.parametrize("kept", [(), ("replays",), ("queries",), ("refusals",)])
def test_where_the_memo_comes_back(kept):
    rig = Rig(memo_in=kept)
    trader = rig.log_in()
    trader.insert("rb2505", 3200, OrderMemo="m")
    trader.insert("zz1", 3200, OrderMemo="m")
    memos = {
        "live": trader.order,
        "replays": rig.log_in().order,
        "queries": trader.ask("ReqQryOrder")[0],
        "refusals": trader.all("OnErrRtnOrderInsert")[0],
    }
    assert [name for name, it in memos.items() if it["OrderMemo"]] == ["live", *kept]
    assert trader.all("OnRspOrderInsert")[0]["OrderMemo"] == memos["refusals"]["OrderMemo"]


def test_lost_answer_leaves_only_the_private_stream_and_a_deaf_front_nothing(rig, trader):
    rig.set(lose_answers=True)
    assert steps_of(trader.insert("zz1", 1)) == ["OnErrRtnOrderInsert:16"]
    rig.set(deaf=True)
    assert trader.insert("rb2505", 3200) == []
    rig.set(deaf=False)
    assert rig.reached(audit.Order) == []
    assert rig.steer("calls")["ReqOrderInsert"] == 2


def test_unknown_switch_or_value_is_refused_by_name(rig):
    assert "max_session" in rig.steer("set", switches={"max_session": 1})["ErrorMsg"]
    assert "sometimes" in rig.steer("set", switches={"hours": "sometimes"})["ErrorMsg"]
