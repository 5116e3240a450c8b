"""The simulated exchange, as the rig's tests steer it. Prices are in yuan."""

from tests.server.day import REBAR
from ydops.backoffice.tables.prices import TickRow
from ydops.exchange import audit
from ydops.exchange.core import Connection, ExchangeCore
from ydops.exchange.listing import listings_of
from ydops.exchange.market import Market
from ydproto.generated.exchange_pb2 import (
    FromExchange,
    MarketControl,
    MarketDay,
    SeatRequests,
    ToExchange,
)
from ydproto.generated.seat_pb2 import Report, SeatOrder, Segment
from ydproto.units import to_units
from ydserver.seats.seat import SeatNews
from ydserver.seats.simulated import logon_message, news_of


class Exchange:
    def __init__(self, rig, instruments):
        self.venue = ExchangeCore(Market(listings_of(instruments)))
        self.events = []
        self.unreachable = set()
        self.is_deaf = False
        """It drops every request, so that the test can write the reports."""
        self.replays_ticks = True
        self._rig = rig
        self._instruments = instruments

    def work(self):
        while self.venue.busy:
            self.events += self.venue.work(self._rig.now)

    @property
    def orders(self):
        return [event for event in self.events if isinstance(event, audit.Order)]

    @property
    def prices(self):
        """Of the orders that have reached it."""
        return [order.price for order in self.orders]

    def tick(self, last, bid=None, ask=None, instrument=REBAR, lots=1000, **range_):
        """The bid and the ask are the market's own orders, which others can trade with."""
        prices = (price and to_units(price) for price in (last, bid, ask))
        range_ = {name: to_units(price) for name, price in range_.items()}
        name = self._instruments[instrument].id
        self.follow(TickRow(name, 0, *prices, None, None, None, lots, lots, 1, **range_))

    def follow(self, row):
        self.venue.follow(row)
        self.work()
        self._rig.settle()

    def steer(self, seat="oms", **fields):
        connection, control = Connection(), MarketControl(seat=seat, **fields)
        self.venue.receive(connection, ToExchange(control=control).SerializeToString())
        self.work()
        answer = FromExchange.FromString(self.venue.outgoing(connection))
        assert not answer.closing, answer.closing
        self._rig.settle()
        return answer.done

    def set_status(self, status, **scope):
        self.steer(status=Segment(status=status, **scope))

    def open_day(self, trading_day):
        self.steer(open_day=MarketDay(trading_day=trading_day, instruments=self._instruments))

    def place(self, account="ann", price=3200, instrument=REBAR, **fields):
        """Through another system. Returns its ID."""
        terms = self._instruments[instrument]
        order = SeatOrder(**{"hedge": 1, "volume": 1, "price": to_units(price)} | fields)
        order.account, order.instrument, order.exchange = account, terms.id, terms.exchange
        return self.steer(place=order).sys_id

    def report(self, seat="oms", **fields):
        self.venue.market.seats[seat].report(Report(**fields))
        self._rig.settle()

    def say(self, seat="oms", **news):
        """Market data just as given."""
        self._rig.links[seat].tell(SeatNews(**news))
        self._rig.settle()

    def cut(self, seat="oms"):
        self.unreachable.add(seat)
        if link := self._rig.links.get(seat):
            link.session.dropped("it was cut")
        self._rig.settle()

    def mend(self, seat="oms"):
        self.unreachable.discard(seat)
        self._rig.settle()


class SeatLink:
    """One seat's connection."""

    def __init__(self, exchange, session):
        self.session = session
        self.is_closed = False
        self._exchange = exchange
        self._connection = Connection()
        session.connected(self)

    def log_on(self, logon):
        logon = logon if self._exchange.replays_ticks else logon._replace(after_tick=None)
        self._write(logon_message(self.session.name, logon))

    def committed(self, report):
        pass

    def send(self, requests):
        if not self._exchange.is_deaf:
            self._write(ToExchange(requests=SeatRequests(requests=requests)))

    def close(self):
        self.is_closed = True

    def deliver(self):
        message = self._exchange.venue.outgoing(self._connection)
        if message:
            news = FromExchange.FromString(message)
            assert not news.closing, news.closing
            self.tell(news_of(news))
        return bool(message)

    def tell(self, news):
        rig = self._exchange._rig
        rig.counter.on_reports(self.session, news, rig.now)

    def _write(self, message):
        self._exchange.venue.receive(self._connection, message.SerializeToString())
