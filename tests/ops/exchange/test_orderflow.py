import pytest

from tests import orderflow
from tests.ops.exchange.messages import cancel, order, phase, requests
from tests.ops.exchange.rig import Rig, new_market
from ydops.exchange import audit
from ydproto.generated.day_pb2 import Instrument
from ydproto.units import to_float, to_units


def message(step, stock):
    match step:
        case orderflow.Add(order_id, side, price, volume):
            return requests(order(order_id, side, to_float(price), volume, instrument=stock))
        case orderflow.Cancel(order_id):
            return requests(cancel(order_id))
        case orderflow.Phase(value):
            return phase(value)


@pytest.mark.parametrize(("stock", "count"), [("601825", 5370), ("605580", 16996)])
def test_a_day_of_a_shanghai_stock_gives_the_published_trades_in_order(data, stock, count):
    steps, published = orderflow.rebuild(data, stock)
    rig = Rig(new_market([Instrument(id=stock, tick=orderflow.TICK)]))
    trader = rig.log_on("s1")
    for step in steps:
        trader.post(message(step, stock))
    rig.settle()

    ids = {line.sys_id: line.local_id for line in rig.lines(audit.Order)}
    trades = rig.lines(audit.Trade)
    assert len(published) == count
    assert [(ids[t.buy], ids[t.sell], to_units(t.price), t.volume) for t in trades] == published
    assert not any(line.error_no for line in rig.lines(audit.Order | audit.Cancel))
