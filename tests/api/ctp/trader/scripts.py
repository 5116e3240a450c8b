"""CTP programs for the real binding. Each runs in a process of its own; see `binding.start`."""

import select
import sys
from itertools import count

from tests.api.ctp.binding import Api

ORDER = {"InstrumentID": "rb2505", "ExchangeID": "SHFE", "OrderPriceType": "2"}
ORDER |= {"VolumeCondition": "1", "ContingentCondition": "1", "ForceCloseReason": "0"}
ORDER |= {"CombOffsetFlag": "0", "CombHedgeFlag": "1", "TimeCondition": "3"}


def log_in(account, password, *topic, flow_path=""):
    """Starts as most programs do. `topic` is the arguments of SubscribePrivateTopic."""
    api = Api(flow_path=flow_path)
    api.api.SubscribePrivateTopic(*topic or (0,))
    api.connect()
    names = {"BrokerID": "9999", "UserID": account}
    api.send("ReqAuthenticate", "ReqAuthenticate", **names, AppID="test", AuthCode="0" * 16)
    api.wait_for("OnRspAuthenticate")
    api.send("ReqUserLogin", "ReqUserLogin", **names, Password=password)
    api.login, error, *_ = api.wait_for("OnRspUserLogin")
    assert not error["ErrorID"], error
    api.send("ReqSettlementInfoConfirm", "SettlementInfoConfirm", InvestorID=account)
    api.wait_for("OnRspSettlementInfoConfirm")
    return api


def day_of(api):
    """What the program has been told, and what it gets by asking."""
    asked = {it: api.query(it) for it in ("Order", "Trade", "InvestorPosition", "TradingAccount")}
    return asked | {"login": api.login, "callbacks": api.seen}


def look(account, password, topic=(), flow_path=""):
    day = day_of(api := log_in(account, password, *topic, flow_path=flow_path))
    api.api.Release()
    return day


def keep_trading(buyer, seller):
    """Trades without a pause. It prints a line once it is busy, and ends soon after reading one."""
    apis = log_in(*buyer), log_in(*seller)
    numbers, traded = count(100_000_000_001), 0
    while traded < 10:
        traded += _round(*apis, numbers)
    print("busy")
    while not select.select([sys.stdin], [], [], 0)[0]:
        _round(*apis, numbers)
    traded = 0
    while traded < 10:
        traded += _round(*apis, numbers)
    return [day_of(api) for api in apis]


def _round(buyer, seller, numbers):
    """Bids, sells into the bids, and cancels what is left. Returns how many sales filled."""
    refs = [next(numbers) for _ in range(4)]
    for ref in refs:
        terms = ORDER | {"OrderRef": str(ref), "LimitPrice": 3100.0 + ref % 200}
        buyer.send("ReqOrderInsert", "InputOrder", **terms, Direction="0", VolumeTotalOriginal=3)
    _await(buyer, refs, "3")
    for ref in refs:
        terms = ORDER | {"OrderRef": str(ref), "LimitPrice": 3100.0, "TimeCondition": "1"}
        seller.send("ReqOrderInsert", "InputOrder", **terms, Direction="1", VolumeTotalOriginal=2)
    sold = _await(seller, refs, "")
    session = {name: buyer.login[name] for name in ("FrontID", "SessionID")}
    while working := [ref for ref, status in _await(buyer, refs, "13").items() if status in "13"]:
        key = session | {"OrderRef": working[0]}
        buyer.send("ReqOrderAction", "InputOrderAction", **key, ActionFlag="0")
        while (callback := buyer.next())[0] != "OnErrRtnOrderAction":
            if callback[0] == "OnRtnOrder" and _statuses(buyer, refs)[working[0]] in "05":
                break
    return list(sold.values()).count("0")


def _statuses(api, refs):
    """Each order's latest status. A refused one counts as cancelled."""
    statuses = dict.fromkeys(map(str, refs), "a")
    for name, row, *_ in (it for it in api.seen[-200:] if len(it) > 1):
        if name in ("OnRtnOrder", "OnRspOrderInsert") and row["OrderRef"] in statuses:
            statuses[row["OrderRef"]] = row.get("OrderStatus", "5")
    return statuses


def _await(api, refs, also):
    """Waits until each order is finished, or has one of the statuses in `also`."""
    while not set((statuses := _statuses(api, refs)).values()) <= set("05" + also):
        api.next()
    return statuses
