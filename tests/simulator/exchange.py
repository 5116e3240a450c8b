"""Drives the venue, and moves its market so that resting orders fill at any time."""

from functools import partial

from ydops.exchange import audit
from ydops.exchange.listing import listing_of
from ydops.exchange.market import Market
from ydops.exchange.venue import Connection, Venue
from ydops.tables.samples import sample_instruments
from ydops.tables.ticks import TickRow
from ydproto.units import to_units

INSTRUMENT = sample_instruments()[0]
PRICE = 3200


class Exchange:
    name = "exchange"

    def __init__(self, world):
        self.venue = Venue(Market([listing_of(INSTRUMENT)]))
        self.events = []
        self._world = world
        self._connections = {}

    @property
    def reports(self):
        return sum(seat.reports for seat in self.venue.market.seats.values())

    def post(self, action, *arguments):
        action(*arguments)

    def accept(self, seat):
        """Returns the server's end of a new connection."""
        near, far = self._world.network.connect(seat.server, self)
        connection = self._connections[far] = Connection()
        far.on_open = partial(far.write, b"")
        far.on_data = partial(self._receive, seat, connection)
        far.on_close = partial(self._connections.pop, far)
        return near

    def move_market(self):
        schedule = self._world.schedule
        last = PRICE + schedule.between(-3, 3)
        row = TickRow(
            instrument=INSTRUMENT.id,
            time=0,
            last=to_units(last),
            bid=to_units(last - 1),
            ask=to_units(last + 1),
            pre_settlement=None,
            upper_limit=None,
            lower_limit=None,
            bid_volume=2,
            ask_volume=2,
            volume=schedule.now,
        )
        self.venue.follow(row)
        self._work(None)

    def _receive(self, seat, connection, message):
        self.venue.receive(connection, message)
        self._work(seat)

    def _work(self, seat):
        venue, schedule = self.venue, self._world.schedule
        while venue.busy:
            for event in venue.work(schedule.now):
                if schedule.trace:
                    schedule.say(f"exchange: {event}")
                self.events.append(event)
                if isinstance(event, audit.Logon):
                    seat.logon_seq = seat.node.log.last.seq
                self._world.safety.at_exchange(event)
        for end, connection in list(self._connections.items()):
            while message := venue.outgoing(connection):
                end.write(message)
            if connection.closed:
                end.close()
                del self._connections[end]
