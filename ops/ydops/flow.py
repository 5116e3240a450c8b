"""`ydctl flow`: the committed records, in words or as JSON. Secrets are left out."""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any

import msgspec
from google.protobuf.message import Message

from ydcluster.config import Config
from ydops.copies import committed_batches, open_copy, records_of
from ydproto.enums import Direction, Offset, OrderStatus, OrderType
from ydproto.errors import describe
from ydproto.units import RATE_SCALE, to_float

_SECRETS = {"password_hash", "token_hash"}
_IN_YUAN = {
    *("price", "base_price", "tick", "pre_settlement", "upper_limit", "lower_limit", "balance"),
    *("commission", "margin_per_lot", "fee_per_lot", "position_profit", "by_volume"),
}
_ENUMS: dict[str, type[IntEnum]] = {
    "direction": Direction,
    "offset": Offset,
    "type": OrderType,
    "status": OrderStatus,
}

_WORDS = {
    "order_entered": "order {local_id} entered by {account} as ref {order_ref}: "
    "{direction} {offset} {volume} {instrument} at {price}, {type}",
    "order_updated": "order {local_id} is {status}, with {traded} traded",
    "traded": "order {local_id} traded {volume} at {price}, commission {commission}",
    "cancel_entered": "{account} asks to cancel the exchange's order {sys_id}",
    "cancel_refused": "the cancel of order {local_id} is refused",
    "report_skipped": "report {report} changes nothing: {reason}",
    "client_joined": "{account} logs in as client {client}",
    "client_returned": "a client asks to resume",
    "seat_logged_on": "the seat has logged on",
    "epoch_started": "{node} becomes the primary: {reason}",
    "primary_forced": "the operator forces {node} to be the primary",
    "day_opened": "trading day {trading_day} opens",
    "instrument": "instrument {id} on {exchange}: multiple {multiple}, tick {tick}",
    "account": "account {id}, with a balance of {balance}",
    "pre_position": "{account} carries over {volume} {instrument}",
}


def lines(
    config: Config, node: str | None, first: int, follow: bool, as_json: bool
) -> Iterator[str]:
    names: dict[str, dict[int, str]] = {"account": {}, "instrument": {}}
    with open_copy(config, node) as store:
        for batch in committed_batches(store, follow=follow):
            if batch.epoch and batch.last < first:
                continue  # the names are all in epoch 0
            for seq, record in records_of(batch):
                kind = record.WhichOneof("fact") or "unknown"
                fields = _fields(getattr(record, kind), names) if kind in _WORDS else {}
                if kind in names:
                    names[kind][fields["ref"]] = fields["id"]
                if seq >= first and as_json:
                    row = {"seq": seq, "epoch": batch.epoch, "record": kind, **fields}
                    yield msgspec.json.encode(row).decode()
                elif seq >= first:
                    yield f"{seq:>8}  epoch {batch.epoch}  {_words(kind, fields)}"


def _words(kind: str, fields: dict[str, Any]) -> str:
    words = _WORDS.get(kind, "a record of a later release").format(**fields)
    return f"{words}: {describe(fields['error_no'])}" if fields.get("error_no") else words


def _fields(fact: Message, names: dict[str, dict[int, str]]) -> dict[str, Any]:
    fields = {}
    for field in fact.DESCRIPTOR.fields:
        name, value = field.name, getattr(fact, field.name)
        if name in _SECRETS or (field.has_presence and not fact.HasField(name)):
            continue
        if isinstance(value, Message):
            value = _fields(value, names)
        elif name in names:
            value = names[name].get(value, value)
        elif name in _IN_YUAN:
            value = to_float(value)
        elif name == "by_money":
            value /= RATE_SCALE
        elif name in _ENUMS and value in list(_ENUMS[name]):
            value = _ENUMS[name](value).name.lower()
        elif isinstance(value, bytes):
            value = value.hex()
        fields[name] = value
    return fields
