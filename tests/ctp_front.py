"""The simulated exchange's CTP front as a fixture, and a caller that needs no CTP binding."""

import json
import socket

import pytest

from ydops.exchange.ctp.control import LIMIT_ORDER
from ydops.lab.ctp import PASSWORD, running_front

APP = {"AppID": "yd_test", "AuthCode": "0" * 16}


@pytest.fixture
def front(tmp_path):
    with running_front(tmp_path / "exchange") as running:
        yield running


class Caller:
    """A blocking connection to a front. `heard` has every callback that it has read."""

    def __init__(self, front, user="1001", **topics):
        self.user, self.heard, self.login = user, [], {}
        self._id = 0
        self._socket = socket.create_connection(front.address, 30)
        self._lines = self._socket.makefile("rb")
        self.send("Init", **topics)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._lines.close()
        self._socket.close()

    def send(self, call, **fields):
        self._id += 1
        line = json.dumps({"call": call, "data": fields, "id": self._id})
        self._socket.sendall(line.encode() + b"\n")

    def wait_for(self, callback, **fields):
        """The next such callback."""
        for line in self._lines:
            self.heard.append(it := json.loads(line))
            if it["callback"] == callback and fields.items() <= (it.get("data") or {}).items():
                return it
        raise ConnectionResetError("the front has closed the connection")

    def ask(self, call, **fields):
        """The rows of the answer."""
        self.send(call, **fields)
        answers = [self.wait_for("OnRsp" + call.removeprefix("Req"))]
        while not answers[-1].get("last", True):
            answers.append(self.wait_for(answers[0]["callback"]))
        assert "error" not in answers[0], answers[0]
        return [each["data"] for each in answers if "data" in each]

    def log_in(self):
        names = {"BrokerID": "9999", "UserID": self.user}
        self.ask("ReqAuthenticate", **names, **APP)
        (self.login,) = self.ask("ReqUserLogin", **names, Password=PASSWORD)
        self.ask("ReqSettlementInfoConfirm", BrokerID="9999", InvestorID=self.user)
        return self

    def insert(self, instrument, price, **fields):
        terms = {"InvestorID": self.user, "InstrumentID": instrument, "LimitPrice": price}
        self.send("ReqOrderInsert", **{**LIMIT_ORDER, "BrokerID": "9999", **terms, **fields})
