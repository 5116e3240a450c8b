"""Putting the pages of a settled day together."""

import zlib

import pytest

import ydapi
from ydapi.past import PastDays
from ydproto.generated.past_pb2 import PastPage


def serving(*editions):
    """Each page of 4 bytes is cut from the next of these, and from the last once they run out."""
    past, left = PastDays(None), list(editions)

    async def page(what, query):
        data, checksum = left.pop(0) if left[1:] else left[0]
        return PastPage(data=data[query.offset :][:4], size=len(data), checksum=checksum)

    past._page = page
    return past


def edition(text):
    return (packed := zlib.compress(text.encode())), zlib.crc32(packed)


async def test_a_fetch_starts_again_if_the_day_is_settled_again_meanwhile():
    old, new = edition("结算价 3217, and more"), edition("结算价 3239")
    assert await serving(old, old, new).statement(20250312) == "结算价 3239"


async def test_what_does_not_match_its_checksum_is_never_returned():
    with pytest.raises(ydapi.Error, match="the statement of day 20250312 arrived damaged"):
        await serving((edition("a")[0], 1)).statement(20250312)
