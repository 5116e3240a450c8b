"""Steering a running front: `Steering` sends the controls, and `obey` carries them out."""

import socket
from collections import Counter
from typing import Any

import msgspec

from ydops.exchange.ctp.front import Front
from ydops.exchange.ctp.instructions import ORDER
from ydops.exchange.ctp.session import Session
from ydops.exchange.ctp.setup import Switches
from ydops.exchange.ctp.wire import Call, Callback, Fields, Refusal, error_of, line_of
from ydproto.errors import SetupError

STEER = "Steer"
"""The name of the call that holds a control."""

SILENCE_S = 30.0

LIMIT_ORDER: Fields = {
    "Direction": "0",
    "CombOffsetFlag": "0",
    "CombHedgeFlag": "1",
    "VolumeTotalOriginal": 1,
    "OrderPriceType": "2",
    "TimeCondition": "3",
    "VolumeCondition": "1",
    "ContingentCondition": "1",
    "ForceCloseReason": "0",
}
"""The fields of an order that buys one lot to open, but for its instrument and price."""


class Steering:
    """Each method blocks until it has taken effect, and raises SetupError if it is refused."""

    def __init__(self, address: tuple[str, int]) -> None:
        self.address = address
        self.url = f"tcp://{address[0]}:{address[1]}"

    def set(self, **switches: object) -> None:
        self._ask("set", switches=switches)

    def place(self, investor: str, **fields: object) -> Fields:
        """Places an order from another terminal, and returns its latest report."""
        order: Fields = self._ask("place", fields={**LIMIT_ORDER, "InvestorID": investor, **fields})
        return order

    def cancel(self, investor: str, order: Fields) -> None:
        """Cancels from another terminal the order of which that is a report."""
        names = {name: order[name] for name in ("FrontID", "SessionID", "OrderRef")}
        self._ask("cancel", fields={**names, "InvestorID": investor, "ActionFlag": "0"})

    def transfer(self, investor: str, amount: float, by_bank: bool = False) -> None:
        """Deposits, or withdraws a negative amount. Only a bank's transfer is announced."""
        self._ask("transfer", InvestorID=investor, amount=float(amount), by_bank=by_bank)

    def drop(self) -> None:
        """Closes every connection."""
        self._ask("drop")

    def clear_streams(self) -> None:
        """Empties the private streams, whose numbers start again, and closes every connection."""
        self._ask("clear_streams")

    def sessions(self) -> list[Fields]:
        """The live trading sessions: UserID, FrontID, SessionID, and how many requests wait."""
        return list(self._ask("sessions"))

    def calls(self) -> Counter[str]:
        """How often each call has come."""
        return Counter(self._ask("calls"))

    def _ask(self, control: str, **data: object) -> Any:
        try:
            with socket.create_connection(self.address, SILENCE_S) as link:
                link.sendall(line_of(Call(STEER, {"control": control, **data})))
                with link.makefile("rb") as lines:
                    answer = msgspec.json.decode(lines.readline(), type=Callback)
        except (OSError, msgspec.DecodeError) as error:
            raise SetupError(
                f"The CTP front at {self.url} did not answer: {error}.\nCheck that it is running."
            ) from None
        if answer.error:
            raise SetupError(
                f"The CTP front refused `{control}`: {answer.error['ErrorMsg']} "
                f"({answer.error['ErrorID']}).\nCorrect that, and try again."
            )
        return (answer.data or {})["result"]


def obey(front: Front, data: Fields) -> Callback:
    try:
        return Callback(STEER, {"result": _obey(front, data)})
    except Refusal as refusal:
        return Callback(STEER, error=error_of(refusal.number))
    except (LookupError, TypeError, ValueError) as error:
        return Callback(STEER, error={"ErrorID": 15, "ErrorMsg": repr(error)})


def _obey(front: Front, data: Fields) -> object:
    match data["control"]:
        case "set":
            changed = msgspec.structs.asdict(front.switches) | data["switches"]
            front.switches = msgspec.convert(changed, Switches)
            if data["switches"].get("hours", "open") != "open":
                front.dismiss_all()
        case "place":
            return _from_a_terminal(front, "ReqOrderInsert", data["fields"])
        case "cancel":
            _from_a_terminal(front, "ReqOrderAction", data["fields"])
        case "transfer":
            investor = front.broker.accounts[data["InvestorID"]].name
            terms = {"amount": float(data["amount"]), "by_bank": bool(data["by_bank"])}
            front.note("transfer", {"InvestorID": investor, **terms})
        case "drop":
            front.dismiss_all()
        case "clear_streams":
            front.note("clear_streams", {})
            front.dismiss_all()
        case "sessions":
            return [
                {"UserID": it.user, "FrontID": it.front_id, "SessionID": it.session_id}
                | {"waiting": len(it.waiting)}
                for it in front.live_sessions()
            ]
        case "calls":
            return front.calls
        case unknown:
            raise LookupError(unknown)
    return None


def _from_a_terminal(front: Front, call: str, fields: Fields) -> Fields | None:
    """Sends a request from a session of its own, which no limit counts."""
    broker, terminal = front.broker, Session(0)
    investor = broker.accounts[fields["InvestorID"]]
    terminal.user = next(n for n, it in broker.setup.users.items() if investor.name in it.investors)
    terminal.front_id, terminal.session_id = 9, -1 - broker.taken
    fields = {"BrokerID": broker.setup.broker_id, "OrderRef": "1", **fields}
    if error_no := front.trade(terminal, Call(call, fields)):
        raise Refusal(error_no)
    placed = broker.find(ORDER, {"FrontID": 9, "SessionID": terminal.session_id, **fields})
    return placed.fields if placed else None
