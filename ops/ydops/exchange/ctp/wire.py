"""The front's protocol: CTP's calls and callbacks by name, one JSON object a line."""

from datetime import timedelta
from typing import Any

import msgspec

Fields = dict[str, Any]
"""One of CTP's structs, by CTP's field names. A field that is left out is empty or 0."""

MAX_LINE = 1024 * 1024

_INTEGERS = ("Volume", "Original", "ActionRef", "FrontID", "SessionID", "RequestID", "SeqNo")
_TEXTS = ("Ref", "SysID", "Flag", "InstrumentID", "InvestorID", "UserID", "Direction")

ERRORS = {
    1: "不在已同步状态",
    3: "不合法的登录",
    5: "重复的登录",
    6: "还没有登录",
    7: "还没有初始化",
    8: "前置不活跃",
    9: "无此权限",
    15: "报单字段有误",
    16: "找不到合约",
    22: "报单错误,不允许重复报单",
    23: "错误的报单操作字段",
    25: "撤单找不到相应报单",
    26: "报单已全成交或已撤销,不能再撤",
    27: "不支持的功能",
    30: "平仓量超过持仓量",
    31: "资金不足",
    42: "结算结果未确认",
    50: "平今仓位不足",
    51: "平昨仓位不足",
    60: "用户在线会话超出上限",
    63: "客户端认证失败",
    64: "客户端未认证",
    75: "连续登录失败次数超限,登录被禁止",
    90: "查询未就绪,请稍后重试",
    91: "交易所返回的错误",
    116: "下单频率限制",
    157: "未知单不能撤单",
}
"""CTP's own error numbers."""


class Call(msgspec.Struct, omit_defaults=True):
    """A line to the front. One without a name is a heartbeat."""

    call: str = ""
    data: Fields = {}
    id: int = 0


class Callback(msgspec.Struct, omit_defaults=True):
    """A line from the front."""

    callback: str
    data: Fields | None = None
    error: Fields | None = None
    id: int = 0
    last: bool = True


class Refusal(Exception):
    """CTP refuses a call, with that error number."""

    def __init__(self, number: int) -> None:
        self.number = number


def error_of(number: int) -> Fields:
    return {"ErrorID": number, "ErrorMsg": f"CTP:{ERRORS[number]}"}


def line_of(message: Call | Callback) -> bytes:
    return msgspec.json.encode(message) + b"\n"


def clock_text(time: int) -> str:
    """A time in ms since 17:00, as HH:MM:SS."""
    return str(timedelta(seconds=(time // 1000 + 17 * 3600) % (24 * 3600))).zfill(8)


def without_memo(fields: Fields) -> Fields:
    return {**fields, "OrderMemo": ""} if "OrderMemo" in fields else fields


def is_well_typed(fields: Fields) -> bool:
    """True if each field that the front may read has the type that it has in CTP."""
    return all(_fits(name, value) for name, value in fields.items())


def _fits(name: str, value: object) -> bool:
    if name == "InstrumentIDs":
        return isinstance(value, list) and all(isinstance(each, str) for each in value)
    if name.endswith("Price"):
        return isinstance(value, int | float)
    if name.endswith(_INTEGERS):
        return isinstance(value, int)
    return isinstance(value, str if name.endswith(_TEXTS) else str | int | float)
