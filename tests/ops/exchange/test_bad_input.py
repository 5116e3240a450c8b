"""The simulated exchange's wire and audit log, damaged."""

from hypothesis import example, given
from hypothesis import strategies as st

from tests.fuzzing import TEXT, damaged, seeded
from tests.ops.exchange.busy import busy_day
from tests.ops.exchange.messages import (
    INSTRUMENTS,
    buy,
    cancel,
    control,
    logon,
    phase,
    quote,
    requests,
    sell,
)
from tests.ops.exchange.rig import Rig, new_market
from ydops.exchange import audit
from ydops.exchange.recovery import replay
from ydproto.errors import SetupError
from ydproto.generated.exchange_pb2 import MarketDay

MESSAGES = [
    requests(buy(1, 100, 3), sell(2, 100), cancel(1)),
    requests(quote(1, "c1", 499, 501), quote(3, "c2", 509, 511), buy(5, -8, instrument="c1&c2")),
    requests(buy(1, 100, trigger_type=2, trigger_price=99), sell(2, 0, flag=2, instrument="call")),
    logon("s2", after_tick=1),
    phase(2),
    control(seat="s1", place=buy(0, 100).order),
    control(open_day=MarketDay(trading_day=20250313, instruments=INSTRUMENTS)),
]
LOG = audit.encode(busy_day(seed=1, length=25)[0].events)


@seeded(150)
@given(message=st.one_of(*map(damaged, MESSAGES)))
def test_after_any_message_the_exchange_serves_others_and_can_restart(save, message):
    rig = Rig()
    rig.log_on("s1").send(message)
    assert rig.log_on("other").ask(cancel(1))[0].startswith("1 not cancelled")
    log = audit.encode(rig.events)
    assert list(replay(save(log), new_market()))[-1] == len(log)


@seeded(150)
@given(content=damaged(LOG, TEXT))
@example(content=b'{"x":' + b"[" * 5000 + b"\n")
def test_any_audit_log_replays_whole_lines_or_is_refused_by_line(save, content):
    path = save(content)
    try:
        ends = list(replay(path, new_market()))
    except SetupError as error:
        assert str(error).startswith("Line ") and str(path) in str(error)
    else:
        assert all(content[:end].endswith(b"\n") for end in ends)
