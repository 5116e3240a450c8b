"""Drives a venue as the server does, without sockets."""

import random

from tests.exchange.messages import INSTRUMENTS, cancel, logon, order, phase, requests, story
from ydops.exchange.listing import listing_of
from ydops.exchange.market import Market
from ydops.exchange.venue import Connection, Venue
from ydops.tables.ticks import TickRow
from ydproto.enums import OrderType
from ydproto.generated.exchange_pb2 import FromExchange, SetPhase
from ydproto.units import to_units


def new_market(instruments=INSTRUMENTS):
    return Market(map(listing_of, instruments))


class Floor:
    def __init__(self, market=None):
        self.venue = Venue(market or new_market())
        self.events = []
        self.now = 0

    def settle(self):
        while self.venue.busy:
            self.now += 1
            self.events += self.venue.work(self.now)

    def log_on(self, seat, **labels):
        trader = Trader(self)
        trader.send(logon(seat, **labels))
        return trader

    def set_phase(self, value):
        assert Trader(self).send(phase(value))[-1].phase_set

    def tick(self, last, bid, ask, bid_volume=5, ask_volume=5, volume=100):
        last, bid, ask = (price and to_units(price) for price in (last, bid, ask))
        self.venue.follow(
            TickRow(
                instrument="rb2505",
                time=0,
                last=last,
                bid=bid,
                ask=ask,
                pre_settlement=None,
                upper_limit=None,
                lower_limit=None,
                bid_volume=bid_volume,
                ask_volume=ask_volume,
                volume=volume,
            )
        )
        self.settle()

    def lines(self, kind):
        return [event for event in self.events if isinstance(event, kind)]


class Trader:
    def __init__(self, floor):
        self.floor = floor
        self.connection = Connection()
        self.messages = []

    @property
    def reports(self):
        self.read()
        return [report for message in self.messages for report in message.reports]

    @property
    def ticks(self):
        self.read()
        return [tick for message in self.messages for tick in message.ticks]

    def post(self, message):
        self.floor.venue.receive(self.connection, message)

    def send(self, message):
        self.post(message)
        self.floor.settle()
        return self.read()

    def read(self):
        known = len(self.messages)
        while message := self.floor.venue.outgoing(self.connection):
            self.messages.append(FromExchange.FromString(message))
        return self.messages[known:]

    def ask(self, *items):
        """The story of the reports that have come by the time these requests are done."""
        return story(r for message in self.send(requests(*items)) for r in message.reports)

    def news(self):
        return story(report for message in self.read() for report in message.reports)


def busy_day(seed, length):
    """A floor on which two seats have done a bit of everything, and those seats."""
    dice = random.Random(seed)
    floor = Floor()
    traders = {seat: floor.log_on(seat) for seat in ("s1", "s2")}
    for number in range(1, length):
        trader, price = traders[dice.choice(["s1", "s2"])], dice.randint(98, 102)
        roll = dice.random()
        if roll < 0.7:
            kind = dice.choice([OrderType.LIMIT] * 4 + list(OrderType))
            trader.ask(order(number, dice.randint(0, 1), price, dice.randint(0, 6), kind))
        elif roll < 0.87:
            trader.ask(cancel(number - dice.randint(1, 6)))
        elif roll < 0.93:
            floor.tick(price, price - 1, price + 1)
        else:
            floor.set_phase(dice.choice([SetPhase.CONTINUOUS] * 3 + [SetPhase.AUCTION] * 2 + [0]))
    return floor, traders
