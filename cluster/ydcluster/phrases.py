"""An operator's command and its outcome in words, for the record of actions. Never a secret."""

from contextlib import suppress
from decimal import Decimal

from google.protobuf import text_format
from google.protobuf.message import DecodeError, Message

from ydcluster.actions import DONE
from ydproto.enums import AlterMoney, TradingRight
from ydproto.errors import describe
from ydproto.generated.cluster_pb2 import Command, CommandReply
from ydproto.generated.request_pb2 import Answer, Request, SetAccount
from ydproto.units import RATE_SCALE, SCALE

_MONEY = {
    AlterMoney.DEPOSIT: "deposit",
    AlterMoney.WITHDRAW: "withdraw",
    AlterMoney.TRY_WITHDRAW: "try-withdraw",
    AlterMoney.FROZEN_WITHDRAW: "freeze",
    AlterMoney.CANCEL_FROZEN_WITHDRAW: "unfreeze",
    AlterMoney.DEPOSIT_TO: "deposit-to",
    AlterMoney.WITHDRAW_TO: "withdraw-to",
    AlterMoney.MODIFY_USAGE: "usage",
    AlterMoney.FORCE_MODIFY_USAGE: "force-usage",
}
_COMMANDS = {
    "update_margin": "rate margin",
    "set_message_limit": "rate messages",
    "set_shares": "shares",
}
"""Those whose fields are all public, and are written as they stand."""


def asked(command: Command) -> str | None:
    """None for a question, which changes nothing."""
    kind = command.WhichOneof("kind")
    if kind == "pauses":
        return "pause" if command.pauses % 2 else "resume"
    if kind != "administer":
        return kind or "an unknown command"
    with suppress(DecodeError, ValueError, KeyError):
        request = Request.FromString(command.administer)
        return None if request.HasField("survey") else " ".join(filter(None, _words(request)))
    return "a malformed request"


def outcome(reply: CommandReply) -> str:
    if reply.refusal:
        return f"refused: {reply.refusal}"
    answer = Answer.FromString(reply.answer)
    if answer.error_no:
        return f"refused: {describe(answer.error_no)}"
    return f"{DONE} earlier" if answer.repeated else DONE


def _words(request: Request) -> list[str]:
    who = "--all" if request.account == "*" or request.stop.everyone else request.account
    match kind := request.WhichOneof("kind") or "an empty request":
        case "alter_money":
            verb = _MONEY[AlterMoney(request.alter_money.type)]
            scale = RATE_SCALE if verb.endswith("usage") else SCALE
            return ["money", verb, who, _decimal(request.alter_money.amount, scale)]
        case "set_account":
            return _account(who, request.set_account)
        case "stop":
            return ["stop", who, "--lift" * request.stop.lift]
        case "set_right":
            right = request.set_right
            return ["right", who, TradingRight(right.right).name.lower(), _fields(right.scope)]
        case "set_app":
            app = request.set_app
            return ["app", "allow" if app.auth_code_hash else "withdraw", app.id]
        case "clear_missing":
            return ["missing clear", str(request.clear_missing)]
        case "close_day":
            return ["day close: refuse new orders"]
        case "end_day":
            end = request.end_day
            return [f"day close: settle with {len(end.prices)} prices", "--force" * end.force]
        case "open_day":
            part = request.open_day
            return [f"day open {part.trading_day}: part {part.part + 1} of {part.parts}"]
        case _ if kind in _COMMANDS:
            return [_COMMANDS[kind], who, _fields(getattr(request, kind))]
    return [kind.replace("_", " "), who]


def _account(who: str, wanted: SetAccount) -> list[str]:
    words = ["account", "add" if wanted.create else "set", who]
    if wanted.HasField("balance"):
        words.append(f"balance: {_decimal(wanted.balance, SCALE)}")
    for name in ("is_admin", "flags", "max_order_count", "max_login_count", "addresses"):
        if wanted.HasField(name):
            words.append(f"{name}: {getattr(wanted, name)!r}")
    return [*words, "with a new password" * wanted.HasField("password")]


def _decimal(units: int, scale: int) -> str:
    return f"{Decimal(units) / scale:f}"


def _fields(message: Message) -> str:
    return text_format.MessageToString(message, as_utf8=True, as_one_line=True)
