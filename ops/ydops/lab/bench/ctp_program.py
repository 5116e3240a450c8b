"""A CTP program on the ctp-python binding, which sends one order at a time and times each.

It reads a line of JSON that says where to log in and what to send, and answers with an empty line.
After that, one line on standard input starts the orders and the next stops them. It then prints
when each was sent and answered, by the monotonic clock.
"""

import io
import itertools
import json
import queue
import select
import sys
import time
from typing import Any

import ctp

_PATIENCE = 60.0
_NEVER_PLACED = "4"


class _Program(ctp.CThostFtdcTraderSpi):  # type: ignore[misc]
    def __init__(self, job: dict[str, Any]) -> None:
        super().__init__()
        self._job = job
        self._answers: queue.SimpleQueue[tuple[float, str]] = queue.SimpleQueue()
        self._refs = itertools.count(1)
        self._awaited = ""
        self._api = ctp.CThostFtdcTraderApi.CreateFtdcTraderApi("")

    def log_in(self) -> None:
        self._api.RegisterSpi(self)
        self._api.SubscribePrivateTopic(ctp.THOST_TERT_QUICK)
        self._api.RegisterFront(self._job["front"])
        self._api.Init()
        self._answers.get(timeout=_PATIENCE)
        for call, struct, fields in self._job["login"]:
            getattr(self._api, call)(_struct(struct, fields), 1)
            if refusal := self._answers.get(timeout=_PATIENCE)[1]:
                sys.exit(f"{call} was refused: {refusal}")

    def send_until_told(self) -> list[tuple[float, float]]:
        order, times, after = _struct("InputOrder", self._job["order"]), [], 0
        while after < self._job["answers_after"]:
            order.OrderRef = self._awaited = str(next(self._refs))
            sent = time.monotonic()
            if self._api.ReqOrderInsert(order, 1):
                sys.exit("the library has lost its session")
            answered, refusal = self._answers.get(timeout=_PATIENCE)
            if not refusal:
                times.append((sent, answered))
                after += bool(select.select([sys.stdin], [], [], 0)[0])
            time.sleep(self._job["pause"])
        return times

    def _answer(self, refusal: str = "") -> None:
        self._answers.put((time.monotonic(), refusal))

    def _on_reply(self, _: object, error: Any, *__: object) -> None:
        self._answer(error.ErrorMsg if error and error.ErrorID else "")

    OnRspAuthenticate = OnRspUserLogin = OnRspSettlementInfoConfirm = _on_reply

    def OnFrontConnected(self) -> None:
        self._answer()

    def OnRspOrderInsert(self, order: Any, *_: object) -> None:
        self._on_order(order.OrderRef, "refused")

    def OnRtnOrder(self, order: Any) -> None:
        if order.OrderStatus != "a":
            self._on_order(order.OrderRef, "refused" * (order.OrderSubmitStatus == _NEVER_PLACED))

    def _on_order(self, ref: str, refusal: str) -> None:
        if ref.strip() == self._awaited:
            self._awaited = ""
            self._answer(refusal)


def _struct(name: str, fields: dict[str, object]) -> Any:
    struct = getattr(ctp, f"CThostFtdc{name}Field")()
    for field, value in fields.items():
        setattr(struct, field, value)
    return struct


def _main() -> None:
    read_line = io.FileIO(0).readline  # unbuffered, or `select` could miss a line
    program = _Program(json.loads(read_line()))
    program.log_in()
    print(flush=True)
    while read_line():
        times = program.send_until_told()
        read_line()
        print(json.dumps(times), flush=True)


if __name__ == "__main__":
    _main()
