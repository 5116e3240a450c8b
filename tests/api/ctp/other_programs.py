"""Programs on other people's CTP code. Each runs in a process and a folder of its own."""

import json
import os
import queue
from pathlib import Path

from tests.api.ctp.binding import Api

FRONT = "tcp://127.0.0.1:1"
"""ydCTP ignores it."""


def openctp_script(account, password):
    it, prices = Api(), Api("md")
    it.api.SubscribePrivateTopic(it.module.THOST_TERT_QUICK)
    user, investor = {"BrokerID": "9999", "UserID": account}, {"InvestorID": account}
    it.connect().send("ReqAuthenticate", "ReqAuthenticate", AppID="app", AuthCode="0", **user)
    it.wait_for("OnRspAuthenticate")
    for api in it, prices.connect():
        api.send("ReqUserLogin", "ReqUserLogin", Password=password, **user)
        assert api.wait_for("OnRspUserLogin")[1]["ErrorID"] == 0
    it.send("ReqSettlementInfoConfirm", "SettlementInfoConfirm", **investor)
    it.wait_for("OnRspSettlementInfoConfirm")
    prices.subscribe("SubscribeMarketData", "rb2505")
    [tick] = prices.wait_for("OnRtnDepthMarketData", AskVolume1=1)

    place = user | investor | {"InstrumentID": "rb2505", "ExchangeID": "SHFE"}
    terms = {"Direction": "0", "CombOffsetFlag": "0", "CombHedgeFlag": "1", "OrderPriceType": "2"}
    terms |= {"TimeCondition": "3", "VolumeCondition": "1", "ContingentCondition": "1"}
    terms |= {"ForceCloseReason": "0", "VolumeTotalOriginal": 3, "LimitPrice": tick["AskPrice1"]}
    it.send("ReqOrderInsert", "InputOrder", OrderRef="000000000007", **place, **terms)
    [trade] = it.wait_for("OnRtnTrade", OrderRef="000000000007")
    cancel = place | {"OrderSysID": trade["OrderSysID"], "ActionFlag": "0"}
    it.send("ReqOrderAction", "InputOrderAction", **cancel)
    [order] = it.wait_for("OnRtnOrder", OrderStatus="5")
    tables = "Exchange", "Product", "Instrument", "TradingAccount", "InvestorPosition", "Order"
    found = {name: it.query(name) for name in tables}
    for api in it, prices:
        api.api.Release()
    return found | {"trade": trade, "order": order}


def wtpy_loader(account, password, libraries):
    """It ends the process once it has written its tables."""
    from wtpy.wrapper import ContractLoader

    Path("loader.ini").write_text(
        f"[ctp]\nfront={FRONT}\nbroker=9999\nuser={account}\npass={password}\nappid=app\n"
        f"authcode=0\nmodule={libraries}/libthosttraderapi_se.so\n[config]\npath=./\nmask=1\n"
    )
    ContractLoader().start("loader.ini")


def wtpy_strategy(account, password, libraries):
    """Buys at the ask and cancels the rest, on the tables that the loader has written."""
    import wtpy

    code, events = "SHFE.rb.2505", queue.Queue()

    class Strategy(wtpy.BaseHftStrategy):
        is_ready, ask, order = False, 0, None

        def on_init(self, context):
            context.stra_sub_ticks(code)

        def on_channel_ready(self, context):
            self.is_ready = True
            self.buy(context)

        def on_tick(self, context, _, tick):
            self.ask = tick["ask_price_0"]
            self.buy(context)

        def buy(self, context):
            if self.is_ready and self.ask and not self.order:
                self.order = context.stra_buy(code, self.ask, 3)

        def on_trade(self, context, order, _, is_buy, volume, price, tag):
            events.put({"price": price, "volume": volume})
            context.stra_cancel(order)

        def on_order(self, context, order, _, is_buy, total, left, price, is_cancelled, tag):
            if is_cancelled:
                events.put({"left": left, "position": context.stra_get_position(code)})

    _configure_wtpy(Path(wtpy.__file__).parent / "wrapper/linux", account, password, libraries)
    engine = wtpy.WtEngine(wtpy.EngineType.ET_HFT, logCfg="log.json")
    engine.init("./", "config.json")
    engine.commitConfig()
    engine.add_hft_strategy(Strategy("buyer"), "ctp")
    engine.run()
    Path("result.json").write_text(json.dumps(events.get(timeout=60) | events.get(timeout=60)))
    os._exit(0)  # its threads do not stop


def _configure_wtpy(plugins, account, password, libraries):
    def plugin(folder, module, library):
        # It takes a library's path from its own folder, and adds ".so".
        path = os.path.relpath(f"{libraries}/{library}", plugins / folder)
        login = {"front": FRONT, "broker": "9999", "user": account, "pass": password}
        return [{"active": True, "id": "ctp", "module": module, "ctpmodule": path} | login]

    commodities = json.loads(Path("commodities.json").read_bytes().decode(errors="replace"))
    for products in commodities.values():
        for product in products.values():
            product["session"] = "ALL"
    tables = {"commodity": "commodities.json", "contract": "contracts.json"}
    config = {
        "basefiles": tables | {"session": "sessions.json"},
        "env": {"name": "hft", "product": {"session": "ALL"}},
        "data": {"store": {"path": "data/"}},
        "bspolicy": "policy.json",
        "parsers": plugin("parsers", "ParserCTP", "libthostmduserapi_se"),
        "traders": plugin("traders", "TraderCTP", "libthosttraderapi_se"),
    }
    config["traders"][0] |= {"appid": "app", "authcode": "0", "quick": True}
    sink = {"type": "console_sink", "pattern": "%v"}
    files = {
        "config": config,
        "commodities": commodities,
        "sessions": {"ALL": {"name": "ALL", "offset": 0, "sections": [{"from": 0, "to": 2400}]}},
        "policy": {"default": {"order": [{"action": "open", "limit": 0}]}},
        "log": {"root": {"level": "debug", "async": False, "sinks": [sink]}},
    }
    for name, content in files.items():
        Path(f"{name}.json").write_text(json.dumps(content))


def vnpy_gateway(account, password):
    os.mkdir(".vntrader")  # or it keeps its files in the user's home
    from vnpy.event import EventEngine
    from vnpy.trader import constant, event
    from vnpy.trader.object import OrderRequest, SubscribeRequest
    from vnpy_ctp import CtpGateway

    engine, events = EventEngine(), queue.Queue()
    engine.register_general(events.put)
    engine.start()

    def wait_for(kind, is_wanted=lambda _: True):
        while (it := events.get(timeout=60)).type != kind or not is_wanted(it.data):
            if it.type == event.EVENT_LOG:
                print(it.data.msg)
        return it.data

    gateway = CtpGateway(engine, "CTP")
    login = {"用户名": account, "密码": password, "经纪商代码": "9999"}
    login |= {"交易服务器": FRONT, "行情服务器": FRONT, "产品名称": "app", "授权编码": "0"}
    try:
        gateway.connect(login)
        wait_for(event.EVENT_LOG, lambda it: "合约信息查询成功" in it.msg)
        rebar = "rb2505", constant.Exchange.SHFE
        gateway.subscribe(SubscribeRequest(*rebar))
        ask = wait_for(event.EVENT_TICK, lambda it: it.ask_volume_1).ask_price_1
        terms = constant.Direction.LONG, constant.OrderType.LIMIT, 3, ask, constant.Offset.OPEN
        name = gateway.send_order(OrderRequest(*rebar, *terms))
        order = wait_for(event.EVENT_ORDER, lambda it: it.vt_orderid == name and it.traded)
        trade = wait_for(event.EVENT_TRADE, lambda it: it.vt_orderid == name)
        gateway.cancel_order(order.create_cancel_request())
        order = wait_for(event.EVENT_ORDER, lambda it: it.status == constant.Status.CANCELLED)
        gateway.query_position()
        position = wait_for(event.EVENT_POSITION, lambda it: it.volume)
        gateway.query_account()
        funds = wait_for(event.EVENT_ACCOUNT)
    finally:
        engine.stop()
    gateway.close()
    found = {"price": trade.price, "volume": trade.volume, "left": order.volume - order.traded}
    return found | {"position": position.volume, "balance": funds.balance}
