"""The objects of live orders."""

import pickle

from ydbooks.order import Leg
from ydserver.trading.live import Order


def fields(it):
    names = (name for name in dir(it) if not name.startswith("_"))
    return {name: getattr(it, name) for name in names if not callable(getattr(it, name))}


def test_a_checkpoint_keeps_every_field_of_an_order_and_of_its_leg(rig, ann):
    ann.buy()
    [order] = rig.state.day.live.values()
    [leg] = order.legs
    for it in (order, leg):
        for number, (name, value) in enumerate(fields(it).items(), 100):
            if type(value) in (int, bool) and name != "account":
                setattr(it, name, not value if type(value) is bool else number)
    order.cancels = (7,)
    copy = pickle.loads(pickle.dumps(order))
    assert (type(copy), type(copy.legs[0])) == (Order, Leg)
    assert copy.contract is copy.legs[0].position.contract
    others = {"contract": None, "legs": None, "position": None}
    assert fields(copy) | others == fields(order) | others
    assert fields(copy.legs[0]) | others == fields(leg) | others
