"""CTP's callbacks, and what its records of orders, trades and positions mean in our terms."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from ydproto.enums import Direction, Hedge, Offset, OrderFlag, OrderStatus, OrderType
from ydproto.errors import CTP_ERRORS, ErrorNo
from ydproto.generated.seat_pb2 import SeatOrder
from ydproto.units import MAX_PRICE, SCALE, to_units
from ydserver.seats.ids import hashed_id

Fields = dict[str, Any]
"""One of CTP's structs, by the names of its fields."""

EXCHANGE_REFUSES = 1999
"""A refusal by the exchange whose code is not known."""

BAD_CREDENTIALS = frozenset((3, 48, 63, 75, 131, 140, 141, 143, 144, 6020))
"""The errors after which another login could lock the user out."""

QUERY_TOO_SOON = frozenset((90, -2, -3))
"""The front's error for it, and the two results of the library."""

_ERRORS: dict[int, int] = {
    15: ErrorNo.EXCHANGE_BAD_FIELD,
    16: ErrorNo.EXCHANGE_UNKNOWN_INSTRUMENT,
    17: ErrorNo.EXCHANGE_WRONG_PHASE,
    25: ErrorNo.EXCHANGE_ORDER_NOT_FOUND,
    30: ErrorNo.EXCHANGE_NO_POSITION,
    50: ErrorNo.EXCHANGE_NO_POSITION,
    51: ErrorNo.EXCHANGE_NO_POSITION,
    91: EXCHANGE_REFUSES,
    162: ErrorNo.EXCHANGE_WRONG_PHASE,
    164: ErrorNo.EXCHANGE_BAD_VOLUME,
    165: ErrorNo.EXCHANGE_PRICE_OFF_TICK,
}
_STATUSES = {
    "a": OrderStatus.ACCEPTED,
    "0": OrderStatus.ALL_TRADED,
    "1": OrderStatus.QUEUING,
    "3": OrderStatus.QUEUING,
    "2": OrderStatus.CANCELED,
    "4": OrderStatus.CANCELED,
    "5": OrderStatus.CANCELED,
}
_HELD_BY_CTP = ("b", "c")
_INSERT_REJECTED = "4"
_FORCED_CLOSES = ("2", "5", "6")
_TIME = re.compile(r"([0-2][0-9]):([0-5][0-9]):([0-5][0-9])")
_DAY_MS = 24 * 3600 * 1000


class Callback(NamedTuple):
    """One callback of the library."""

    name: str
    data: Fields
    """Its struct, which is empty if there is none. A lone integer is under "Number"."""
    error: int = 0
    message: str = ""
    request: int = 0
    is_last: bool = True

    def __str__(self) -> str:
        return f"error {self.error} ({self.message})"


class Session(NamedTuple):
    """A login, as CTP names it."""

    front: int
    id: int

    def __str__(self) -> str:
        return f"{self.id} on front {self.front}"


def session_of(record: Fields) -> Session:
    return Session(record["FrontID"], record["SessionID"])


def order_id(seat: str, trading_day: int, session: Session, reference: str) -> int:
    """The sys_id of the order that a session has placed under a reference."""
    return hashed_id(f"{seat} {trading_day} {session.front} {session.id} {reference.strip()}")


def sys_id(seat: str, order: Fields) -> int:
    """The sys_id that we give to an order of OnRtnOrder or OnRspQryOrder."""
    session, reference = session_of(order), order["OrderRef"]
    if session == (0, 0) or not reference.strip():  # no terminal named it, as with a forced close
        reference += " ".join(exchange_key(order))
    return order_id(seat, int(order["TradingDay"]), session, reference)


def trade_id(order_sys_id: int, trade: Fields) -> int:
    """The ID that we give to a trade. Both sides of a self-trade can have the same TradeID."""
    return hashed_id(f"{order_sys_id} {trade['TradeID'].strip()} {trade['InstrumentID']}")


def exchange_key(record: Fields) -> tuple[str, str]:
    """The exchange's name for an order, by which its trades find it."""
    return record["ExchangeID"], record["OrderSysID"].strip()


def status_of(order: Fields) -> OrderStatus | None:
    """An order's status: ACCEPTED until the exchange answers, None while CTP holds it back."""
    if order["OrderStatus"] in _HELD_BY_CTP or "TJBD_" in order.get("OrderSysID", ""):
        return None
    status = _STATUSES[order["OrderStatus"]]
    is_rejected = order["OrderSubmitStatus"] == _INSERT_REJECTED and not order["VolumeTraded"]
    return OrderStatus.REJECTED if is_rejected and status == OrderStatus.CANCELED else status


def order_of(order: Fields) -> SeatOrder:
    """An order's terms, without its account and local ID."""
    terms = SeatOrder(instrument=order["InstrumentID"], exchange=order["ExchangeID"])
    terms.trading_day, terms.volume = int(order["TradingDay"]), order["VolumeTotalOriginal"]
    terms.direction, terms.hedge = Direction(int(order["Direction"])), hedge_of(order)
    terms.offset, terms.flag = _offset(order), order.get("flag", OrderFlag.NORMAL)
    if order["OrderPriceType"] != "2":
        terms.type = OrderType.MARKET
        return terms
    terms.price = to_units(order["LimitPrice"])
    if order["TimeCondition"] == "1":
        terms.type = OrderType.FOK if order["VolumeCondition"] == "3" else OrderType.FAK
    return terms


def hedge_of(record: Fields) -> Hedge:
    """The hedge flag of an order, trade or position. A market maker's counts as speculation."""
    flag = (record.get("CombHedgeFlag") or record["HedgeFlag"])[0]
    return Hedge(int(flag)) if flag in "123" else Hedge.SPECULATION


def _offset(order: Fields) -> Offset:
    first, second = order["CombOffsetFlag"][0], order["CombOffsetFlag"][1:2]
    is_open = first == "0"
    if "&" in order["InstrumentID"] and (
        order.get("IsSwapOrder") or (second and is_open != (second == "0"))
    ):
        return Offset.OPEN1_CLOSE2 if is_open else Offset.CLOSE1_OPEN2
    return Offset.CLOSE if first in _FORCED_CLOSES else Offset(int(first))


def exercise_as_order(exercise: Fields) -> Fields:
    """An OnRtnExecOrder as the OnRtnOrder that it would be, so that one reading serves both."""
    if exercise["OrderSubmitStatus"] == _INSERT_REJECTED or exercise["ExecResult"] == "c":
        status = "5"
    else:
        status = "3" if exercise["ExecOrderSysID"].strip() else "a"
    return exercise | {
        "flag": OrderFlag.EXERCISE if exercise["ActionType"] == "1" else OrderFlag.ABANDON,
        "OrderRef": f"exercise {exercise['ExecOrderRef'].strip()}",
        "OrderSysID": "",
        "OrderStatus": status,
        "Direction": "1",
        "CombOffsetFlag": exercise["OffsetFlag"] or "1",
        "OrderPriceType": "2",
        "LimitPrice": 0.0,
        "TimeCondition": "3",
        "VolumeTotalOriginal": exercise["Volume"],
        "VolumeTraded": 0,
    }


class Lots(NamedTuple):
    """The lots of one position."""

    today: int = 0
    earlier: int = 0


def positions_of(rows: Iterable[Fields]) -> dict[tuple[str, str, bool, Hedge], Lots]:
    """The rows of ReqQryInvestorPosition by investor, instrument, whether long, and hedge flag.

    SHFE and INE have two rows for a position. A combination has a row besides those of its legs.
    """
    found: dict[tuple[str, str, bool, Hedge], Lots] = defaultdict(Lots)
    for row in rows:
        if row["Position"] and "&" not in row["InstrumentID"]:
            key = row["InvestorID"], row["InstrumentID"], row["PosiDirection"] != "3", hedge_of(row)
            today, earlier = row["TodayPosition"], row["Position"] - row["TodayPosition"]
            found[key] = Lots(found[key].today + today, found[key].earlier + earlier)
    return dict(found)


def error_no(ctp_error: int) -> int:
    """Our number for an error of CTP's own. Those are not the exchange's numbers."""
    return _ERRORS.get(ctp_error, CTP_ERRORS + ctp_error)


def exchange_error(record: Fields) -> int:
    """Our number for an exchange's refusal, whose code only SHFE and INE put in the text."""
    code = re.match(r"([0-9]{1,3}):", record["StatusMsg"])
    is_known = record["ExchangeID"] in ("SHFE", "INE")
    return 1000 + int(code[1]) if code and is_known and int(code[1]) else EXCHANGE_REFUSES


def price_of(number: float) -> int | None:
    """A price in units, or None for CTP's "no value", which is the largest double."""
    return to_units(number) if abs(number) <= MAX_PRICE / SCALE else None


def time_of(record: Fields, *names: str) -> int:
    """The first of these fields that has a time, in ms since 17:00; -1 if none has."""
    for name in names:
        text = record.get(name, "")
        # CZCE fills the times that it does not use with zeros.
        if (text != "00:00:00" or name == names[-1]) and (found := _TIME.fullmatch(text)):
            hour, minute, second = map(int, found.groups())
            return (((hour - 17) * 60 + minute) * 60 + second) * 1000 % _DAY_MS
    return -1
