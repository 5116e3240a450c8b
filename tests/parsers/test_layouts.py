"""The raw layouts against YD's worked bytes, and the framing of streams and batches."""

import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.parsers.damage import damaged
from tests.trading.seeded import seeded
from ydproto import wire
from ydproto.framing import MAX_MESSAGE, ProtocolError, Unframer, frame
from ydstorage.batch import Batch, Damaged

YD_NAMES = {
    "instrument": "InstrumentRef",
    "direction": "Direction",
    "offset": "OffsetFlag",
    "hedge": "HedgeFlag",
    "seat_selection": "ConnectionSelectionType",
    "price": "Price",
    "volume": "OrderVolume",
    "order_ref": "OrderRef",
    "type": "OrderType",
    "flag": "YDOrderFlag",
    "seat": "ConnectionID",
    "group": "OrderGroupID",
    "group_control": "GroupOrderRefControl",
    "trigger_type": "OrderTriggerType",
    "attribute": "ExchangeOrderAttribute",
    "user_ref": "UserRef",
    "trigger_price": "TriggerPrice",
    "short_sys_id": "OrderSysID",
    "sys_id": "LongOrderSysID",
    "exchange_ref": "ExchangeRef",
    "error_no": "ErrorNo",
    "status": "OrderStatus",
    "traded": "TradeVolume",
    "seconds": "InsertTime",
    "time": "InsertTimeStamp",
    "local_id": "OrderLocalID",
    "short_trade_id": "TradeID",
    "trade_id": "LongTradeID",
    "commission": "Commission",
}
IN_A_TRADE = {"volume": "Volume", "seconds": "TradeTime", "time": "TradeTimeStamp"}


@pytest.fixture
def vectors(data):
    path = data.parent / "spec" / "yd-wire-vectors.json"
    if not path.exists():
        pytest.skip(f"needs YD's worked bytes in {path}")
    return json.loads(path.read_text())["vectors"]


@pytest.mark.parametrize(
    ("message", "shape", "layout"),
    [("insert_order", wire.OrderBody, wire.ORDER), ("cancel_order", wire.CancelBody, wire.CANCEL)],
)
def test_requests_are_yds_bytes(vectors, message, shape, layout):
    examples = [vector for vector in vectors if vector["message"] == message]
    assert examples
    for vector in examples:
        values = tuple(vector["fields"][YD_NAMES[name]] for name in shape._fields)
        assert layout.pack(*values) == bytes.fromhex(vector["hex"])[wire.HEADER_SIZE :]


@pytest.mark.parametrize(
    ("message", "kind", "shape", "layout"),
    [
        ("order_notification", wire.Down.ORDER, wire.OrderNotice, wire.ORDER_NOTICE),
        ("trade_notification", wire.Down.TRADE, wire.TradeNotice, wire.TRADE_NOTICE),
        (
            "failed_cancel",
            wire.Down.FAILED_CANCEL,
            wire.FailedCancelNotice,
            wire.FAILED_CANCEL_NOTICE,
        ),
    ],
)
def test_notices_are_read_from_yds_bytes_of_any_release(vectors, message, kind, shape, layout):
    names = YD_NAMES | (IN_A_TRADE if kind == wire.Down.TRADE else {})
    examples = [vector for vector in vectors if vector["message"].startswith(message)]
    assert min(vector["length"] for vector in examples) == wire.HEADER_SIZE + layout.size
    for vector in examples:
        raw, fields = bytes.fromhex(vector["hex"]), vector["fields"]
        assert wire.DOWN_HEADER.unpack_from(raw) == (len(raw), 0, kind, 0, fields["AccountRef"])
        # `answers` lies in bytes that YD keeps private, which are zero there.
        expected = tuple(0 if name == "answers" else fields[names[name]] for name in shape._fields)
        assert layout.unpack_from(raw, wire.HEADER_SIZE) == expected


def test_a_stream_of_yds_messages_is_cut_by_their_lengths(vectors):
    messages = [bytes.fromhex(each["hex"]) for each in vectors if each["direction"] != "up"]
    assert wire.HEARTBEAT in messages
    assert wire.take_frames(bytearray(b"".join(messages))) == messages


@pytest.mark.parametrize(("full", "short"), [(7, 7), (2**32 + 7, 7), (-1, -1), (-(2**63), -1)])
def test_any_id_has_a_form_that_fits_32_bits(full, short):
    assert wire.short_id(full) == short


def pieces(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


@seeded(50)
@given(st.lists(st.binary(max_size=40), max_size=5), st.integers(1, 50))
def test_messages_survive_however_the_stream_is_split(bodies, size):
    unframer = Unframer()
    stream = b"".join(map(frame, bodies))
    assert [each for piece in pieces(stream, size) for each in unframer.feed(piece)] == bodies
    frames = [each for body in bodies for each in (wire.up(wire.Up.LOGIN, body), wire.HEARTBEAT)]
    buffer, taken = bytearray(), []
    for piece in pieces(b"".join(frames), size):
        buffer += piece
        taken += wire.take_frames(buffer)
    assert (taken, buffer) == (frames, b"")


@seeded(100)
@given(damaged(frame(b"one") + frame(b"") + frame(b"three")))
def test_the_unframer_gives_the_start_of_any_stream_or_a_protocol_error(stream):
    with suppress(ProtocolError):
        assert stream.startswith(b"".join(map(frame, Unframer().feed(stream))))


def test_an_overlong_message_is_refused_before_it_has_arrived():
    with pytest.raises(ProtocolError, match="the limit is"):
        Unframer().feed((MAX_MESSAGE + 1).to_bytes(4, "little"))


@pytest.mark.parametrize("length", [0, 1, 7, 9, 15])
def test_frames_before_an_impossible_length_still_count(length):
    buffer = bytearray(wire.HEARTBEAT + bytes([length, 0]))
    assert wire.take_frames(buffer) == [wire.HEARTBEAT]
    with pytest.raises(ProtocolError):
        wire.take_frames(buffer)


BATCH = Batch.of(3, 10, 2, b"two records")


@seeded(100)
@given(damaged(BATCH.data) | st.just(BATCH.data))
def test_a_batch_is_read_back_whole_or_is_found_damaged(data):
    if data == BATCH.data:
        assert Batch.parse(data) == (3, 10, 11, data)
    else:
        with pytest.raises(Damaged):
            Batch.parse(data)
