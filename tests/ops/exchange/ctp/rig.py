"""A front without sockets, on a clock that the test moves. Each struct must fit CTP's."""

import json

import msgspec

from tests.ctp_front import APP
from ydapi.ctp.abi import Abi
from ydops.backoffice.tables.samples import sample_instruments
from ydops.exchange.ctp.broker import Broker
from ydops.exchange.ctp.control import LIMIT_ORDER, obey
from ydops.exchange.ctp.front import Front
from ydops.exchange.ctp.setup import Carried, Investor
from ydops.exchange.ctp.wire import Call
from ydops.exchange.listing import listings_of
from ydops.exchange.market import Market
from ydops.lab.ctp import PASSWORD, TRADING_DAY, setup_for
from ydproto.generated.day_pb2 import Instrument
from ydproto.units import to_units

INSTRUMENTS = sample_instruments()
INSTRUMENTS += [
    Instrument(ref=ref, id=name, product=name[:2], exchange=exchange, tick=to_units(1), multiple=5)
    for ref, (name, exchange) in enumerate((("sc1", "INE"), ("si1", "GFEX")), len(INSTRUMENTS))
]
CALLBACKS = Abi("6.7.13", "trader").callbacks | Abi("6.7.13", "md").callbacks


class Rig:
    def __init__(self, **switches):
        carried = [Carried("rb2505", True, 3, 3100.0), Carried("m2505-C-2900", True, 2, 50.0)]
        investors = {"1001": Investor(1_000_000, carried), "1002": Investor(100_000_000)}
        self.setup = setup_for(0, TRADING_DAY, INSTRUMENTS, investors, **switches)
        self.market = Market(listings_of(INSTRUMENTS))
        self.front = Front(Broker(self.setup, listings_of(INSTRUMENTS)), self.market)
        self.clock, self.audit, self.peers = 1000, [], []

    def turn(self, wait_ms=0, steps=None):
        """Lets time pass, and has the exchange carry out a request of its own."""
        self.clock += wait_ms
        for _ in self.market.carry_out(steps, 0) if steps else ():
            pass
        events = self.market.events.copy()
        self.market.events.clear()
        self.audit += events + self.front.work(events, 0, self.clock)
        for peer in self.peers:
            peer.read()

    def steer(self, control, **data):
        answer = obey(self.front, {"control": control, **data})
        self.turn()
        return answer.error or answer.data["result"]

    def set(self, **switches):
        assert self.steer("set", switches=switches) is None

    def connect(self, user="1001", **topics):
        self.peers.append(peer := Peer(self, user))
        peer.send("Init", **topics)
        return peer

    def log_in(self, user="1001", **topics):
        peer = self.connect(user, **topics)
        assert peer.try_login() == 0
        for investor in self.setup.users[user].investors:
            peer.ask("ReqSettlementInfoConfirm", BrokerID="9999", InvestorID=investor)
        return peer

    def reached(self, kind):
        return [line for line in self.audit if type(line) is kind]


class Peer:
    def __init__(self, rig, user):
        self.rig, self.user, self.heard, self.login = rig, user, [], {}
        self.session = rig.front.connect(rig.clock)

    def read(self):
        for it in map(json.loads, self.rig.front.outgoing(self.session).splitlines()):
            if it["callback"] not in ("FrontInfo", "OnRtnPrivateSeqNo") and it.get("data"):
                CALLBACKS[it["callback"]].layout.pack(it["data"])
            self.heard.append(it)

    def close(self):
        self.rig.peers.remove(self)
        self.rig.front.disconnect(self.session, self.rig.clock)
        self.rig.turn()

    def send(self, call, **fields):
        """Returns what the call was answered with at once."""
        start = len(self.heard)
        call = msgspec.json.decode(json.dumps({"call": call, "data": fields}), type=Call)
        self.rig.front.receive(self.session, call, self.rig.clock)
        self.rig.turn()
        return self.heard[start:]

    def error(self, call, **fields):
        return error_in(it for it in self.send(call, **fields) if "OnRsp" in it["callback"])

    def ask(self, call, **fields):
        answers = [it for it in self.send(call, **fields) if it["callback"].startswith("OnRsp")]
        assert [it.get("last", True) for it in answers] == [False] * (len(answers) - 1) + [True]
        assert not error_in(answers)
        return [it["data"] for it in answers if "data" in it]

    def try_login(self, password=PASSWORD):
        names = {"BrokerID": "9999", "UserID": self.user}
        if error := self.error("ReqAuthenticate", **names, **APP):
            return error
        error = self.error("ReqUserLogin", **names, Password=password)
        self.login = {} if error else self.all("OnRspUserLogin")[-1]
        return error

    def insert(self, instrument, price, volume=1, sells=False, **fields):
        terms = {"InvestorID": self.user, "InstrumentID": instrument, "LimitPrice": price}
        terms |= {"VolumeTotalOriginal": volume, "Direction": str(int(sells))}
        return self.send("ReqOrderInsert", **{**LIMIT_ORDER, **terms, **fields})

    def cancel(self, order, **fields):
        names = {name: order[name] for name in ("InvestorID", "FrontID", "SessionID", "OrderRef")}
        return self.send("ReqOrderAction", ActionFlag="0", **{**names, **fields})

    def send_marker(self, **fields):
        names = {name: self.login[name] for name in ("FrontID", "SessionID")}
        return self.cancel(names | {"InvestorID": self.user, "OrderRef": "999"}, **fields)

    def all(self, callback):
        return [it["data"] for it in self.heard if it["callback"] == callback and "data" in it]

    @property
    def order(self):
        return self.all("OnRtnOrder")[-1]


def error_in(messages):
    return next((it["error"]["ErrorID"] for it in messages if "error" in it), 0)


def steps_of(messages):
    """Orders' reports as O:status, trades as T, and refusals as their name and number."""
    steps = []
    for it in messages:
        if "error" in it:
            steps.append(f"{it['callback']}:{it['error']['ErrorID']}")
        elif it["callback"] == "OnRtnOrder":
            steps.append(f"O:{it['data']['OrderStatus']}")
        elif it["callback"] == "OnRtnTrade":
            steps.append("T")
    return steps
