"""The books, the CTP seat and ydCTP mean the same by an exercise, in CTP's own constants."""

from types import SimpleNamespace

import pytest

from tests.server.seats.ctp.script import order, settings_for
from ydapi.ctp.trader.terms import exercise_fields
from ydbooks.reference.exchanges import rules_of
from ydproto.enums import Offset, OrderFlag
from ydserver.seats.ctp.requests import new_order

AUTO_CLOSE, NOT_TO_CLOSE = "0", "1"
"""THOST_FTDC_EOCF_AutoClose and THOST_FTDC_EOCF_NotToClose."""


@pytest.mark.parametrize(
    ("exchange", "flag"),
    [*((it, AUTO_CLOSE) for it in ("SHFE", "INE", "DCE", "GFEX")), ("CZCE", NOT_TO_CLOSE)],
)
def test_a_program_is_told_the_flags_that_the_broker_is_sent(exchange, flag):
    terms = {"exchange": exchange, "flag": OrderFlag.EXERCISE, "offset": Offset.CLOSE}
    sent = new_order(order(**terms), settings_for(), "mark").fields
    told = exercise_fields(SimpleNamespace(volume=1, hedge=1, **terms))
    assert told.items() <= sent.items() and told["CloseFlag"] == flag
    assert rules_of(exchange).offsets_after_exercise == (flag == AUTO_CLOSE)
