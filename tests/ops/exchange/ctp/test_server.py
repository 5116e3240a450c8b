"""The front on its socket, over a restart, and under the real binding."""

import json

import pytest

from tests.api.ctp import binding
from tests.ctp_front import APP, Caller, front  # noqa: F401
from ydops.exchange import audit
from ydops.exchange.ctp.control import LIMIT_ORDER
from ydops.exchange.ctp.setup import FILE
from ydops.lab.ctp import running_front
from ydproto.errors import SetupError

LOT = {"instrument": "zz1", "long": True, "volume": 1, "price": 1}


def day_so_far(running):
    with Caller(running) as caller:
        caller.log_in()
        funds = caller.ask("ReqQryTradingAccount")
        return [it for it in caller.heard if "Rtn" in it["callback"]], funds


def test_restart_gives_the_very_same_stream_and_funds(tmp_path):
    with running_front(tmp_path) as running:
        order = running.place("1001", InstrumentID="rb2505", LimitPrice=3200, VolumeTotalOriginal=2)
        running.place("1002", InstrumentID="rb2505", LimitPrice=3200, Direction="1")
        running.transfer("1001", 500, by_bank=True)
        with pytest.raises(SetupError, match="16"):
            running.place("1001", InstrumentID="zz1")
        before = day_so_far(running)
    with running_front(tmp_path) as running:
        assert day_so_far(running) == before
        assert sum(it["callback"] == "OnRtnPrivateSeqNo" for it in before[0]) == 7
        running.cancel("1001", order)
        assert sum(type(it) is audit.Cancel and it.sys_id for it in audit.read(running.audit)) == 1


def test_drop_closes_the_connection(front):  # noqa: F811
    with Caller(front) as caller:
        caller.log_in()
        assert [it["SessionID"] for it in front.sessions()] == [caller.login["SessionID"]]
        front.drop()
        with pytest.raises(ConnectionError):
            caller.wait_for("nothing")


def test_field_of_the_wrong_type_costs_only_that_connection(front):  # noqa: F811
    with Caller(front) as careless, Caller(front) as careful:
        careless.log_in().insert("rb2505", 3200, OrderRef=7)
        with pytest.raises(ConnectionError):
            careless.wait_for("nothing")
        careful.log_in().insert("rb2505", 3200)
        assert careful.wait_for("OnRtnOrder", OrderStatus="3")["data"]["BrokerOrderSeq"] == 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"switches": {"max_sessions": 0}}, "max_sessions"),
        ({"users": {"u": {"password": "p", "investors": ["7"]}}}, "unknown investor 7"),
        ({"users": {}, "investors": {"7": {"balance": 1, "lots": [LOT]}}}, "7 holds zz1"),
    ],
)
def test_mistake_in_the_fronts_file_is_named(tmp_path, change, words):
    with running_front(tmp_path):
        pass
    (tmp_path / FILE).write_text(json.dumps(json.loads((tmp_path / FILE).read_text()) | change))
    with pytest.raises(SetupError, match=words), running_front(tmp_path):
        pass


def trade_and_lose_the_connection(url):
    api = binding.Api()
    api.api.RegisterFront(url)
    api.api.Init()
    api.wait_for("OnFrontConnected")
    names = {"BrokerID": "9999", "UserID": "1001"}
    api.send("ReqAuthenticate", "ReqAuthenticate", **names, **APP)
    api.send("ReqUserLogin", "ReqUserLogin", **names, Password="secret")
    api.send("ReqSettlementInfoConfirm", "SettlementInfoConfirm", InvestorID="1001")
    terms = {"InvestorID": "1001", "InstrumentID": "rb2505", "LimitPrice": 3200.0}
    api.send("ReqOrderInsert", "InputOrder", **LIMIT_ORDER, **terms, OrderMemo="mine")
    (order,) = api.wait_for("OnRtnOrder", OrderStatus="3")
    info = api.struct("FrontInfo")
    api.api.GetFrontInfo(info)
    queries = [api.send("ReqQryInstrument", "QryInstrument") for _ in range(20)]
    api.send("ReqUserLogout", "UserLogout", **names)
    api.wait_for("OnFrontDisconnected")
    api.wait_for("OnFrontConnected")
    numbers = [it[1] for it in api.seen if it[0] == "OnRtnPrivateSeqNo"]
    return order["StatusMsg"], order["OrderMemo"], numbers, info.FTDPkgFreq, -2 in queries


@pytest.mark.ctp
def test_real_binding_trades_through_the_relay_and_dials_again(front):  # noqa: F811
    result = binding.run(trade_and_lose_the_connection, front.environment, front.url)
    assert result == ["未成交", "mine", [1, 2], 1000, True]
