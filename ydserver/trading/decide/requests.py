"""Deciding the requests that have no raw layout: who may ask, and which rule answers."""

import zlib
from collections.abc import Callable
from enum import Enum, auto

from ydproto.errors import ErrorNo
from ydproto.generated.flow_pb2 import Decided, Record
from ydproto.generated.request_pb2 import Answer, Request
from ydserver.held import requests as held
from ydserver.trading.decide import accounts, closing, survey, traders, unbooked
from ydserver.trading.decide.case import Case, Refused

MAX_IDS = 100_000
"""Of requests that take effect in one day."""

_MAX_TEXT = 64


class _Who(Enum):
    ANYONE = auto()
    ADMINISTRATOR = auto()
    OPERATOR = auto()


_RULES: dict[str | None, tuple[_Who, Callable[[Case], None]]] = {
    "change_password": (_Who.ANYONE, accounts.change_password),
    "select_connections": (_Who.ANYONE, traders.rank_seats),
    "set_right": (_Who.ANYONE, traders.set_right),
    "cancel_all": (_Who.ANYONE, traders.cancel_all),
    "confirm_statement": (_Who.ANYONE, traders.confirm_statement),
    "hold": (_Who.ANYONE, held.hold),
    "change_held": (_Who.ANYONE, held.change),
    "alter_money": (_Who.ADMINISTRATOR, accounts.alter_money),
    "update_margin": (_Who.ADMINISTRATOR, accounts.update_margin),
    "set_message_limit": (_Who.ADMINISTRATOR, accounts.set_message_limit),
    "set_shares": (_Who.ADMINISTRATOR, accounts.set_shares),
    "set_account": (_Who.ADMINISTRATOR, accounts.set_account),
    "set_app": (_Who.ADMINISTRATOR, accounts.set_app),
    "stop": (_Who.ADMINISTRATOR, traders.stop),
    "clear_missing": (_Who.ADMINISTRATOR, traders.clear_missing),
    "survey": (_Who.ADMINISTRATOR, survey.survey),
    "resolve": (_Who.OPERATOR, unbooked.resolve),
    "close_day": (_Who.OPERATOR, closing.close_day),
    "end_day": (_Who.OPERATOR, closing.end_day),
}


def decide_request(case: Case) -> tuple[Record | None, Answer]:
    """The record is None only for what ydctl asks without changing anything."""
    request = case.request
    kind = request.WhichOneof("kind")
    try:
        if kind == "open_day" and case.key is None:
            return closing.open_day(case)
        _decide(case, kind)
    except Refused as refusal:
        case.decided = Decided(answer=Answer(error_no=refusal.error_no, reason=refusal.reason))
    decided = case.decided
    if kind == "survey" and case.key is None:
        return None, decided.answer
    decided.by, decided.what, decided.wall_time = case.by, kind or "", case.wall_time
    decided.about = request.account[:_MAX_TEXT]
    if case.key is not None:
        decided.account, decided.client, decided.request = case.key
    return Record(decided=decided), decided.answer


def _decide(case: Case, kind: str | None) -> None:
    request, done = case.request, case.day.done
    if kind not in _RULES or len(request.id) > _MAX_TEXT:
        raise Refused(ErrorNo.FIELD_ERROR, "the request is unknown here, or its ID is too long")
    who, rule = _RULES[kind]
    if (who is _Who.ADMINISTRATOR and not case.is_admin) or (who is _Who.OPERATOR and case.key):
        raise Refused(ErrorNo.NO_ADMIN_RIGHT)
    # Only an administrator's ID is kept, so that no trader can use up the table.
    if not request.id or not case.is_admin or kind == "survey":
        rule(case)
    elif request.id in done:
        checksum, answer = done[request.id]
        if checksum != _checksum(request):
            raise Refused(ErrorNo.FIELD_ERROR, "another request has had this ID today")
        case.decided.answer.CopyFrom(answer)
        case.decided.answer.repeated = True
    else:
        rule(case)
        if len(done) < MAX_IDS:
            case.decided.id, case.decided.checksum = request.id, _checksum(request)
        elif kind == "alter_money":  # a repeat of any other does no harm
            raise Refused(ErrorNo.MEMORY_EXCEED, f"{MAX_IDS} requests have had an ID today")


def _checksum(request: Request) -> int:
    """Without passwords, which the flow must not help anyone to guess."""
    plain = Request()
    plain.CopyFrom(request)
    if plain.HasField("change_password"):
        plain.change_password.Clear()
    elif plain.HasField("set_account"):
        plain.set_account.ClearField("password")
    return zlib.crc32(plain.SerializeToString(deterministic=True))
