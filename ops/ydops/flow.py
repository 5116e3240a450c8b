"""`ydctl flow`: the committed records, in words or as JSON. Secrets are left out."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from enum import IntEnum
from typing import Any

import msgspec
from google.protobuf.message import Message

from ydcluster.config import Config
from ydops.copies import committed_batches, follow_batches, open_copy, records_of
from ydops.narration import Fields, narrate
from ydproto.enums import Direction, Offset, OrderFlag, OrderStatus, OrderType, PositionDirection
from ydproto.generated.day_pb2 import Fact
from ydproto.generated.flow_pb2 import Record
from ydproto.units import RATE_SCALE, to_float

_IN_YUAN = {
    *("price", "base_price", "tick", "pre_settlement", "upper_limit", "lower_limit", "balance"),
    *("commission", "position_profit", "by_volume", "trigger_price", "prices", "strike", "fee"),
    *("pre_close", "open_price", "deposit", "withdraw", "frozen_withdraw", "per_order", "cost"),
    *("per_cancel", "day_high", "day_low", "stop_loss", "take_profit", "trailing", "slip", "best"),
    *("yd.Funds.exec_allocated", "yd.RiskRule.value", "last", "average", "dynamic_base"),
}
_RATIOS = {"by_money", "max_usage", "base", "lower_boundary", "linear_factor", "order_trade_ratio"}
_ENUMS: dict[str, list[IntEnum]] = {
    "direction": [*Direction, *PositionDirection],
    "offset": [*Offset],
    "status": [*OrderStatus],
    "flag": [*OrderFlag],
    "yd.OrderEntered.type": [*OrderType],
    "yd.HeldOrder.type": [*OrderType],
}
_REFERENCES = {"account": "account", "combination": "combination"} | dict.fromkeys(
    ("instrument", "leg", "legs", "underlying", "unpriced"), "instrument"
)

_Names = dict[tuple[str, int], str]


def lines(
    config: Config, node: str | None, first: int, follow: bool, as_json: bool
) -> Iterator[str]:
    with ExitStack() as held:
        if follow:
            batches = follow_batches(config, node)
        else:
            batches = committed_batches(held.enter_context(open_copy(config, node)))
        records = ((seq, b.epoch, record) for b in batches for seq, record in records_of(b))
        yield from describe(records, first, as_json)


def describe(
    records: Iterable[tuple[int, int, Record]], first: int, as_json: bool
) -> Iterator[str]:
    """Takes each record from the first, with its number and epoch: early ones give the names."""
    today: _Names = {}
    coming: _Names = {}
    for seq, epoch, record in records:
        kind, names = record.WhichOneof("fact") or "unknown", today
        if kind == "day_part":
            part = record.day_part
            names = coming = coming if part.part else {}
            today = coming if part.part + 1 == part.parts else today
        _learn(names, (*record.day_part.facts, *record.decided.facts))
        if seq < first:
            continue
        fields = {} if kind == "unknown" else _fields(getattr(record, kind), names)
        if record.HasField("report"):
            fields["report"] = _fields(record.report, names)
        if as_json:
            yield msgspec.json.encode(
                {"seq": seq, "epoch": epoch, "record": kind, **fields}
            ).decode()
        else:
            yield from (f"{seq:>8}  epoch {epoch}  {words}" for words in narrate(kind, fields))


def _learn(names: _Names, facts: Iterable[Fact]) -> None:
    for fact in facts:
        if (kind := fact.WhichOneof("kind")) in ("opened", "instrument", "combination"):
            it = getattr(fact, kind)
            names["account" if kind == "opened" else kind, it.ref] = it.id


def _fields(message: Message, names: _Names) -> Fields:
    fields: Fields = {}
    for field in message.DESCRIPTOR.fields:
        name, value = field.name, getattr(message, field.name)
        if name.endswith("_hash") or (field.has_presence and not message.HasField(name)):
            continue
        if field.is_repeated:
            fields[name] = [_value(field, each, names) for each in value]
        else:
            fields[name] = _value(field, value, names)
    if fields.get("extras", {}).get("flag") == "combination":
        ref = message.instrument  # type: ignore[attr-defined]
        fields["instrument"] = names.get(("combination", ref), ref)
    return fields


def _value(field: Any, value: Any, names: _Names) -> object:
    name = field.name
    if isinstance(value, Message):
        return _fields(value, names)
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, str):
        return value
    if name in _REFERENCES:
        return names.get((_REFERENCES[name], value), value)
    if name in _IN_YUAN or field.full_name in _IN_YUAN:
        return to_float(value)
    if name in _RATIOS or field.full_name == "yd.Combination.parameter":
        return value / RATE_SCALE
    if field.enum_type and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name.lower()
    members = _ENUMS.get(name) or _ENUMS.get(field.full_name, [])
    return next((member.name.lower() for member in members if member == value), value)
