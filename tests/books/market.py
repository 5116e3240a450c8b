"""A small market with round numbers, and a trader to drive one ledger. Amounts are in yuan."""

import itertools

from ydbooks.ledger import Ledger
from ydbooks.order import Ticket
from ydbooks.reference.catalog import Catalog
from ydproto.enums import Direction, Offset, OrderFlag, OrderStatus, OrderType, PositionDirection
from ydproto.generated import day_pb2 as day
from ydproto.generated.day_pb2 import Fact, Instrument, Scope
from ydproto.generated.seat_pb2 import Tick
from ydproto.releases import RULES
from ydproto.units import RATE_SCALE, to_float, to_units

BUY, SELL = Direction
LONG, SHORT = PositionDirection
OPEN, CLOSE = Offset.OPEN, Offset.CLOSE
ACCEPTED, QUEUING, CANCELED, ALL_TRADED, REJECTED = OrderStatus
LIMIT, FAK, MARKET, FOK = OrderType

TODAY = 20261215
INSTRUMENTS = []
REFS = {}
_PRICES = ("pre_settlement", "upper_limit", "lower_limit", "strike", "tick")


def ratio(value):
    return round(value * RATE_SCALE)


def rate(by_money, by_volume=0):
    return day.Rate(by_money=ratio(by_money), by_volume=to_units(by_volume))


def _list(name, product, exchange, **terms):
    volumes = {"max_limit_volume": 500, "max_market_volume": 60}
    terms = {"multiple": 10, "tick": 1, "min_limit_volume": 1, "min_market_volume": 1} | terms
    for price in _PRICES:
        if terms.get(price) is not None:
            terms[price] = to_units(terms[price])
    REFS[name] = ref = len(INSTRUMENTS)
    today = exchange in ("SHFE", "INE")
    names = {"id": name, "product": product, "exchange": exchange}
    INSTRUMENTS.append(Instrument(ref=ref, use_today_position=today, **names, **volumes | terms))


def _future(name, product, exchange, price=3500, **changes):
    """At 3500, a lot takes 3,500 of margin. Opening costs 4."""
    prices = {"pre_settlement": price, "upper_limit": price + 500, "lower_limit": price - 500}
    margins = {"long_margin": rate(0.1), "short_margin": rate(0.1)}
    fees = {"open_fee": rate(1e-4, 0.5), "close_fee": rate(1e-4, 0.5)}
    _list(name, product, exchange, **prices | margins | fees | changes, close_today_fee=rate(3e-4))


def _option(name, product, exchange, underlying, strike, price, **changes):
    """It has no fees."""
    prices = {"pre_settlement": price, "upper_limit": price * 4, "lower_limit": price / 10}
    terms = {"options_type": 1 if "-C" in name else 2, "underlying": REFS[underlying]}
    _list(
        name, product, exchange, kind=Instrument.OPTION, strike=strike, **prices | terms | changes
    )


_future("rb", "rb", "SHFE", short_margin=rate(0.12))
_future("cu1", "cu", "SHFE", single_side_margin=True)
_future("cu2", "cu", "SHFE", single_side_margin=True)
_future("cu0", "cu", "SHFE")
_future("m1", "m", "DCE", delivery_month=1, single_side_margin=True)
_future("m2", "m", "DCE", 3400, delivery_month=2)
_future("m3", "m", "DCE", delivery_month=3)
_future("c", "c", "DCE", 3000)
_future("IF", "IF", "CFFEX", min_limit_volume=2, single_side_margin=True)
_future("IC", "IC", "CFFEX", single_side_margin=True, long_margin=rate(0.1, 25))
_future("T", "T", "CFFEX", single_side_margin=True)
_future("SR1", "SR", "CZCE", single_side_margin=True)
_future("SR2", "SR", "CZCE", single_side_margin=True)
_future("free", "CF", "CZCE", upper_limit=None, lower_limit=None)
_list("SP", "SP", "DCE", kind=Instrument.SPREAD, legs=[REFS["m1"], REFS["m2"]], lower_limit=-300)
for _name, _strike, _price in [("C3100", 3100, 50), ("C3200", 3200, 30), ("P2900", 2900, 40)]:
    _option(f"c-{_name}", "c_o", "DCE", "c", _strike, _price)
_option("c-P2600", "c_o", "DCE", "c", 2600, 20)
_option("cu-C", "cu_o", "SHFE", "cu1", 3600, 50)
_list("300", "index", "CFFEX", kind=Instrument.UNDERLYING, multiple=1, pre_settlement=4000)
_INDEX = {
    "multiple": 100,
    "margin_method": 1,
    "long_margin": rate(0.12),
    "short_margin": rate(0.12),
}
_option("IO-C4100", "IO", "CFFEX", "300", 4100, 60, **_INDEX)
_option("IO-P3600", "IO", "CFFEX", "300", 3600, 10, **_INDEX)
_STOCK = {"multiple": 10_000, "margin_method": 2, "tick": 0.0001}
_STOCK["stock_margin"] = day.StockOptionRate(
    base=ratio(0.12), lower_boundary=ratio(0.07), linear_factor=ratio(1.2)
)
for _fund, _exchange in [("etf", "SSE"), ("sz", "SZSE")]:
    _list(_fund, _fund, _exchange, kind=Instrument.UNDERLYING, multiple=1, pre_settlement=2.5)
    for _name, _price in [("C2.6", 0.05), ("C2.7", 0.02), ("P2.4", 0.03), ("P2.7", 0.22)]:
        _strike = float(_name[1:])
        _option(f"{_fund}-{_name}", f"{_fund}_o", _exchange, _fund, _strike, _price, **_STOCK)


def parameter(name, target, value):
    return Fact(parameter=day.Parameter(name=name, target=target, value=str(value)))


CONCESSION = parameter("PortfolioMarginConcession", "DCELongOptionPortfolio", 1)
CHECK_SHARES = parameter("CheckShares", "System", "yes")


def own(**kind):
    return Fact(account=0, **kind)


def carried(name, volume, direction=LONG, hedge=1, **more):
    lots = {"direction": direction, "hedge": hedge, "volume": volume}
    lots["price"] = INSTRUMENTS[REFS[name]].pre_settlement
    return own(position=day.PrePosition(instrument=REFS[name], **lots | more))


def combination(kind, left, right, ref=0, **more):
    """A leg's name has a minus before it if it is short."""

    def leg(name):
        direction = SHORT if name[0] == "-" else LONG
        return {"instrument": REFS[name.removeprefix("-")], "direction": direction, "hedge": 1}

    return Fact(
        combination=day.Combination(ref=ref, type=kind, left=leg(left), right=leg(right), **more)
    )


def combined(volume, ref=0, detail_id=0):
    return own(combined=day.PreCombination(combination=ref, volume=volume, detail_id=detail_id))


def rule(kind, target="", int1=0, int2=0, value=0, account=None):
    terms = day.RiskRule(type=kind, target=target, int1=int1, int2=int2, value=to_units(value))
    return Fact(account=account, risk_rule=terms)


def right(value, source=0, account=0, **scope):
    return Fact(account=account, right=day.Right(scope=Scope(**scope), source=source, right=value))


def bands(product, rows):
    return [
        Fact(
            message_rate=day.MessageRate(
                product=product, order_trade_ratio=ratio(otr), messages=start, fee=to_units(fee)
            )
        )
        for otr, start, fee in rows
    ]


def ticket(name, price=3500, volume=1, direction=BUY, offset=OPEN, hedge=1, type=LIMIT, **more):
    ref = REFS.get(name, name)
    if "trigger_price" in more:
        more["trigger_price"] = to_units(more["trigger_price"])
    return Ticket(ref, direction, offset, hedge, type, to_units(price), volume, **more)


class Trader:
    def __init__(self, *facts, balance=1_000_000, changed=None, rules=RULES, **settings):
        """`changed` gives other terms to instruments, by name."""
        self.catalog = Catalog(rules, TODAY)
        for instrument in INSTRUMENTS:
            fact = Fact(instrument=instrument)
            for field, value in (changed or {}).get(instrument.id, {}).items():
                fact.instrument.ClearField(field)
                fact.instrument.MergeFrom(Instrument(**{field: value}))
            self.catalog.add(fact)
        for fact in facts:
            if not fact.HasField("account"):
                self.catalog.add(fact)
        self.account = day.Account(id="trader", balance=to_units(balance), **settings)
        self.facts = [fact for fact in facts if fact.HasField("account")]
        self.ledger = self.at_the_start()
        self.ids = itertools.count(1)

    def at_the_start(self):
        ledger = Ledger(self.catalog, self.account)
        for fact in self.facts:
            ledger.add(fact)
        return ledger

    def priced(self, *args, **fields):
        asked = ticket(*args, **fields)
        asked.base_price = self.ledger.base_price(asked)
        return asked

    def check(self, *args, in_auction=False, **fields):
        return self.ledger.check(self.priced(*args, **fields), in_auction)

    def send(self, *args, **fields):
        asked = self.priced(*args, **fields)
        assert self.ledger.check(asked) == 0
        return self.ledger.enter(asked)

    def report(self, entered, status, traded=0, error_no=0):
        self.ledger.update(entered, status, traded, next(self.ids), error_no)
        return entered

    def book(self, entered, price, volume, name=None, trade_id=None):
        """Gives the trade's commission."""
        ref, price = REFS.get(name, entered.instrument), to_units(price)
        assert self.ledger.fillable(entered, ref) >= volume
        fee = self.ledger.commission(entered, ref, price, volume)
        self.ledger.fill(entered, ref, price, volume, fee, trade_id or next(self.ids))
        return to_float(fee)

    def trade(self, name, price=3500, volume=1, *args, trade_id=None, **fields):
        entered = self.report(self.send(name, price, volume, *args, **fields), ALL_TRADED, volume)
        return self.book(entered, price, volume, trade_id=trade_id)

    def carry_out(self, name, volume, direction, flag, price=0, **fields):
        return self.report(
            self.send(name, price, volume, direction, flag=flag, **fields), ALL_TRADED
        )

    def exercise(self, name, volume=1, flag=OrderFlag.EXERCISE, price=0):
        return self.send(name, price, volume, SELL, CLOSE, flag=flag)

    def tick(self, name, last, volume=1, **prices):
        prices = {field: to_units(price) for field, price in prices.items()}
        self.catalog.hear(REFS[name], Tick(last=to_units(last), volume=volume, **prices))

    def money(self, *names):
        figures = tuple(to_float(getattr(self.ledger, name)) for name in names)
        return figures if len(figures) > 1 else figures[0]

    def position(self, name, direction=LONG, hedge=1, date=2):
        return self.ledger.positions[REFS[name], date, direction, hedge]


def last_day(*names):
    return {name: {"days_to_expiry": 0} for name in names}
