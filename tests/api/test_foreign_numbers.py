"""Strategies pass numpy's integers, and 1 for True. Compiled modules take only the real types."""

import asyncio

import pytest

import ydapi
from tests.api.faces.scripted import lost, scripted_server
from ydapi import Direction, ErrorNo, NewQuote, Offset
from ydproto.generated.day_pb2 import Fact, Parameter


class Whole:
    """An integer that, like numpy.int64, is not an int."""

    def __init__(self, value):
        self._value = value

    def __index__(self):
        return self._value


@pytest.fixture
async def client(tmp_path):
    async with (
        scripted_server(tmp_path, lost) as config,
        ydapi.connect(config, "trader", "secret") as client,
    ):
        yield client


async def test_a_cancel_leaves_under_such_an_id(client):
    for cancel in (client.cancel_by_id, client.cancel_quote_by_id):
        with pytest.raises(ydapi.Rejected) as answer:
            await asyncio.wait_for(cancel("SHFE", Whole(11)), 60)
        assert answer.value.error_no == ErrorNo.CANNOT_SEND_TO_EXCHANGE  # the server's


async def test_estimates_take_them(client):
    buy = "rb2505", Direction.BUY
    fee = client.estimate_commission(*buy, Offset.OPEN, 3200, 3)
    assert client.estimate_commission(*buy, Offset.OPEN, 3200, Whole(3)) == fee
    assert client.margin_per_lot(*buy, 3200, with_premium=1) == client.margin_per_lot(*buy, 3200)
    assert client.margin_rate("rb2505", of_exchange=0) == client.margin_rate("rb2505")


async def test_the_check_of_a_quote_takes_them(client):
    allowed = Parameter(name="MarketMaker", target="System", value="yes")
    client._reference.catalog.add(Fact(parameter=allowed))
    with pytest.raises(ydapi.Rejected) as refusal:
        client.check_quote(NewQuote("rb2505", 3300, 1, 3100, 1, flags=Whole(0)))
    assert refusal.value.error_no == ErrorNo.CROSS_PRICE_IN_QUOTE
