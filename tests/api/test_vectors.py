"""The raw layouts against YD's worked bytes, of every release."""

import json

import pytest

from ydproto import layouts, wire
from ydproto.wire import HEADER_SIZE, Down, Up

COMMON = {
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
    "real_seat": "RealConnectionID",
    "group": "OrderGroupID",
    "group_control": "GroupOrderRefControl",
    "trigger_type": "OrderTriggerType",
    "attribute": "ExchangeOrderAttribute",
    "user_ref": "UserRef",
    "trigger_price": "TriggerPrice",
    "triggered": "OrderTriggerStatus",
    "short_sys_id": "OrderSysID",
    "sys_id": "LongOrderSysID",
    "exchange_ref": "ExchangeRef",
    "error_no": "ErrorNo",
    "status": "OrderStatus",
    "traded": "TradeVolume",
    "seconds": "InsertTime",
    "time": "InsertTimeStamp",
    "cancel_time": "CancelTimeStamp",
    "session": "SessionID",
    "local_id": "OrderLocalID",
    "is_quote": "IsQuote",
}
TRADE = {
    "volume": "Volume",
    "seconds": "TradeTime",
    "time": "TradeTimeStamp",
    "short_trade_id": "TradeID",
    "trade_id": "LongTradeID",
    "commission": "Commission",
}
QUOTE = {
    f"{ours}{side.lower()}_{field}": yds.format(side)
    for side in ("Bid", "Ask")
    for ours, field, yds in [
        ("", "offset", "{}OffsetFlag"),
        ("", "hedge", "{}HedgeFlag"),
        ("", "price", "{}Price"),
        ("", "volume", "{}Volume"),
        ("", "sys_id", "Long{}OrderSysID"),
        ("short_", "sys_id", "{}OrderSysID"),
    ]
} | {
    "flags": "YDQuoteFlag",
    "attribute": "ExchangeQuoteAttribute",
    "replaces": "ReplaceLongQuoteSysID",
    "short_sys_id": "QuoteSysID",
    "sys_id": "LongQuoteSysID",
    "short_request_id": "RequestForQuoteID",
    "request_id": "LongRequestForQuoteID",
    "by_instrument": "CancelQuoteByInstrumentType",
}
RFQ = {"seconds": "RequestTime", "short_id": "RequestForQuoteID", "id": "LongRequestForQuoteID"}

MESSAGES = {
    "insert_order": (Up.ORDER, layouts.OrderBody, layouts.ORDER, {}),
    "cancel_order": (Up.CANCEL, layouts.CancelBody, layouts.CANCEL, {}),
    "insert_quote": (Up.QUOTE, layouts.QuoteBody, layouts.QUOTE, QUOTE),
    "cancel_quote": (Up.CANCEL_QUOTE, layouts.CancelQuoteBody, layouts.CANCEL_QUOTE, QUOTE),
    "order_notification": (Down.ORDER, layouts.OrderNotice, layouts.ORDER_NOTICE, {}),
    "trade_notification": (Down.TRADE, layouts.TradeNotice, layouts.TRADE_NOTICE, TRADE),
    "quote_notification": (Down.QUOTE, layouts.QuoteNotice, layouts.QUOTE_NOTICE, QUOTE),
    "rfq_notification": (
        *(Down.QUOTE_REQUEST, layouts.QuoteRequestNotice, layouts.QUOTE_REQUEST_NOTICE, RFQ),
    ),
    "failed_cancel": (
        *(Down.FAILED_CANCEL, layouts.FailedCancelNotice, layouts.FAILED_CANCEL_NOTICE, {}),
    ),
}
# The last is of one broker's cash-equity system.
NOT_IN_A_BODY = {"Header", "Length", "MessageType", "AccountRef", "BrokerSerial"}


@pytest.fixture
def vectors(data):
    path = data.parent / "spec" / "yd-wire-vectors.json"
    if not path.exists():
        pytest.skip(f"needs YD's worked bytes in {path}")
    return json.loads(path.read_text())["vectors"]


@pytest.mark.parametrize("message", MESSAGES)
def test_each_field_is_where_yd_has_it_and_ours_lie_in_its_private_bytes(vectors, message):
    kind, shape, layout, own_names = MESSAGES[message]
    names = [(COMMON | own_names).get(name) for name in shape._fields]
    examples = [vector for vector in vectors if vector["message"].startswith(message)]
    assert max(vector["length"] for vector in examples) == HEADER_SIZE + layout.size
    for vector in examples:
        raw, fields = bytes.fromhex(vector["hex"]), vector["fields"]
        assert set(fields) - NOT_IN_A_BODY <= set(names)
        expected = tuple(fields.get(name, 0) for name in names)
        assert layout.unpack(layouts.body_of(raw, layout)) == expected
        if vector["direction"] == "up":
            assert len(raw) in layouts.SIZES[kind]
            assert layout.pack(*expected).startswith(raw[HEADER_SIZE:])
        else:
            assert wire.DOWN_HEADER.unpack_from(raw) == (len(raw), 0, kind, 0, fields["AccountRef"])


def test_no_vector_is_left_out(vectors):
    left = {each["message"] for each in vectors if not each["message"].startswith(tuple(MESSAGES))}
    assert left == {"heartbeat_8", "heartbeat_16"}


def test_a_stream_of_yds_messages_is_cut_by_their_lengths(vectors):
    messages = [bytes.fromhex(each["hex"]) for each in vectors if each["direction"] != "up"]
    assert wire.HEARTBEAT in messages
    assert wire.take_frames(bytearray(b"".join(messages))) == messages
