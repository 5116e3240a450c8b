"""A seat that cannot send at once leaves the orders with ydServer."""

import pytest


@pytest.fixture
def rig(make_rig):
    return make_rig(trading={"send_first": False})


def test_an_order_that_grows_stale_while_the_seat_has_no_room_never_leaves(rig, exchange, ann):
    rig.links["oms"].room = lambda: 0
    stale = ann.buy(3100)
    rig.wait(1500)
    fresh = [ann.buy(3101), ann.buy(3102)]
    rig.wait(1000)
    assert exchange.prices == []
    rig.links["oms"].room = lambda: 1
    rig.settle()
    assert [call.error_no for call in (stale, *fresh)] == [9, 0, 0]
    assert exchange.prices == [3101, 3102]
