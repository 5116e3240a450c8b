"""Reading a batch's records. What this release does not know is refused, and never skipped."""

from collections.abc import Iterator, Sequence

from google.protobuf.message import Message

from ydproto.errors import SetupError
from ydproto.generated.flow_pb2 import OrderEntered, Record, Records
from ydproto.releases import LEVEL, RULES
from ydstorage.batch import Batch


def records_in(batch: Batch) -> Sequence[Record]:
    """A batch's records. Raises SetupError if one has a field that this release does not know."""
    payload = batch.payload
    known = Records.FromString(payload)
    known.DiscardUnknownFields()
    if known.ByteSize() != len(payload):
        for seq, record in enumerate(Records.FromString(payload).records, batch.first):
            check_level(record.level_raised.level)  # the better explanation, if it comes first
            if has_unknown_fields(record):
                raise too_new(f"Record {seq} holds what this release does not know")
    return known.records


def records_of(batch: Batch) -> Iterator[tuple[int, Record]]:
    for seq, record in enumerate(records_in(batch), batch.first):
        if record.HasField("level_raised"):
            check_level(record.level_raised.level)
        yield seq, record


def orders_in(record: Record) -> Iterator[OrderEntered]:
    """The orders that take a local ID: a client's, a quote's sides, or a conditional order's."""
    quote = record.quote_entered
    fired = record.held_changed.order, record.decided.held.order
    return (it for it in (record.order_entered, quote.bid, quote.ask, *fired) if it.local_id)


def has_unknown_fields(message: Message) -> bool:
    known = type(message)()
    known.CopyFrom(message)
    known.DiscardUnknownFields()
    return known.ByteSize() != message.ByteSize()


def check_level(level: int) -> None:
    if level > LEVEL:
        raise too_new(f"The flow has feature level {level}, and this release reads up to {LEVEL}")


def check_rules(trading_day: int, rules: int) -> None:
    if rules > RULES:
        raise too_new(f"Day {trading_day} has rules {rules}, and this release knows up to {RULES}")


def too_new(trouble: str) -> SetupError:
    return SetupError(f"{trouble}.\nRun the release that wrote it, or a later one.")
