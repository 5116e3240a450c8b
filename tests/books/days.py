"""A random day, played to a server's ledger and told to any number of others."""

import random
from collections import Counter
from dataclasses import dataclass, field

from tests.books import afresh
from tests.books.market import (
    ACCEPTED,
    ALL_TRADED,
    BUY,
    CANCELED,
    CLOSE,
    CONCESSION,
    FAK,
    INSTRUMENTS,
    LIMIT,
    LONG,
    MARKET,
    QUEUING,
    REFS,
    REJECTED,
    SELL,
    SHORT,
    Trader,
    bands,
    carried,
    combination,
    combined,
    last_day,
    own,
    parameter,
    rate,
    ratio,
    right,
    rule,
    ticket,
)
from ydbooks.order import Ticket
from ydproto.generated.day_pb2 import (
    Fact,
    FeeRate,
    Limit,
    MarginRate,
    MarginUpdate,
    MessageLimit,
    Scope,
    Shares,
)
from ydproto.releases import RULES
from ydproto.units import to_units

PLAIN = "rb", "cu1", "cu2", "m1", "m1", "m2", "m2", "SR1", "SP", "c-C3100", "c-P2900", "IO-P3600"
MORE = "c", "cu-C", "SR2", "etf-C2.6", "etf-P2.7", "sz-C2.6"
BASES = [
    ("MarginBasePrice", "Futures", (0, 1, 2, 4)),
    ("MarginBasePrice", "Options", (0, 1, 2, 4)),
    ("OrderMarginBasePrice", "Futures", (0, 5, 7)),
    ("OrderMarginBasePrice", "Options", (0, 5, 7)),
    ("MarginBasePriceAsUnderlying", "Options", (0, 2, 4)),
    ("SellOrderPremiumBasePrice", "Options", (0, 5, 6)),
]
# What the plain recomputation does not know of.
EVERYTHING_ELSE = [
    CONCESSION,
    combination(7, "-c-C3100", "-c-P2900", ref=1),
    combination(9, "c-C3100", "-c", ref=2),
    combination(104, "-etf-C2.6", "-etf-P2.7", ref=3),
    combination(50, "SR1", "-SR2", ref=4),
    combination(0, "m1", "-m1", ref=5),
    Fact(fee_rate=FeeRate(exercise=rate(0, 1), per_order=3, per_cancel=5)),
    *bands("cu_o", [(0, 0, 1)]),
    Fact(limit=Limit(scope=Scope(product="m"), open=40, position=50, trade_volume=90, cancels=9)),
    rule(1, value=20_000),
    rule(3, "m", 1, value=0.1),
    rule(1022, "cu", 6, 6),
    combined(2, 4),
]


@dataclass(eq=False)
class Order:
    ticket: object
    status: int = ACCEPTED
    traded: int = 0
    matched: int = 0
    """At the exchange. Reports and trades each follow it in their own time."""
    booked: Counter = field(default_factory=Counter)


class Follower:
    """A ledger that enters an order at once, or like a client at the first word of it."""

    def __init__(self, trader, is_late=False):
        self.trader, self.ledger, self.is_late = trader, trader.at_the_start(), is_late
        self.helds = {}

    def ticket_of(self, order):
        if order not in self.helds:
            self.helds[order] = self.ledger.enter(Ticket(*order.ticket.terms()))
        return self.helds[order]

    def start_again(self, orders):
        """From a snapshot that has only these."""
        data = self.ledger.snapshot([self.ticket_of(order) for order in orders])
        self.ledger = self.trader.at_the_start()
        self.helds = dict(zip(orders, self.ledger.restore(data), strict=True))


class Day:
    def __init__(self, seed, is_plain, rules=RULES):
        self.random, self.is_plain = random.Random(seed), is_plain
        self.names = PLAIN if is_plain else PLAIN + MORE
        self.bases = [self.random.choice(allowed) for _, _, allowed in BASES]
        facts = [parameter(*key[:2], base) for key, base in zip(BASES, self.bases, strict=True)]
        facts += [combination(2, "m1", "-m2"), *bands("m", afresh.MESSAGE_BANDS)]
        self.history, self.orders, self.live, self.trades = [], [], [], []
        for name in sorted(set(self.names) - {"SP"}):
            for side, direction in enumerate((LONG, SHORT)):
                facts.append(carried(name, volume := self.random.randrange(6), direction))
                self.history.append(("carry", (REFS[name], False, side, 1), volume))
        self.trader = Trader(
            *facts,
            *(() if is_plain else EVERYTHING_ELSE),
            balance=self.random.choice([900_000, 9_000_000]),
            flags=self.random.choice([0, 8, 32 + 128]),
            rules=rules,
            changed=last_day("cu-C", "etf-C2.6", "etf-P2.7", "c-P2900"),
        )
        self.server = Follower(self.trader)
        self.followers = [self.server]
        self.last, self.futures_rate = {}, 0

    def step(self):
        steps = [self.order] * 6 + [self.answer] * 12 + [self.tick] * 3 + [self.instruct] * 3
        self.random.choice([*steps, self.change])()

    def price(self, name):
        if name == "SP":
            return self.random.randint(-5, 5)
        percent = self.random.randint(94, 106)
        return INSTRUMENTS[REFS[name]].pre_settlement * percent // 100 / 10**6

    def order(self):
        choice, name = self.random.choice, self.random.choice(self.names)
        fields = choice([BUY, SELL]), choice([0, 0, 0, 1, 1, 3, 5, 6]), choice([1, 1, 1, 1, 3])
        kind = choice([LIMIT, LIMIT, FAK, MARKET])
        asked = ticket(name, self.price(name), self.random.randint(1, 4), *fields, kind)
        self.send(asked, as_quote=kind == LIMIT and name != "SP" and choice([0, 0, 1]))

    def instruct(self):
        choice, lots = self.random.choice, self.random.randint(1, 2)
        either = choice([BUY, SELL])
        options = [
            ticket(0, 0, lots, either, flag=5),
            ticket(choice(["c-C3100", "c-P2900"]), 0, 1, SELL, CLOSE, flag=2),
        ]
        if not self.is_plain:
            details = [(0, 0)] + [each[:2] for each in self.server.ledger.combined()]
            options += [
                ticket(self.random.randrange(6), 0, lots, BUY, flag=5),
                ticket(*choice(details), 1, SELL, flag=5),
                ticket(choice(["cu-C", "etf-P2.7"]), 0, 1, SELL, CLOSE, flag=choice([2, 3])),
                ticket("cu-C", 0, 0, flag=4),
                ticket("etf-C2.6", REFS["etf-P2.7"], 1, SELL, CLOSE, flag=6),
                ticket("c-P2900", 0, 0, either, type=1, flag=7),
                ticket(choice(["c-C3100", "c-P2900"]), 0, 0, either, type=choice([0, 2]), flag=7),
                ticket("cu-C", 0, lots, type=choice([0, 1, 2]), flag=8),
                ticket("etf", 0, 10_000, either, hedge=3, flag=9),
                ticket("sz-C2.6", 0, lots, either, hedge=3, flag=10),
            ]
        self.send(choice(options))

    def send(self, asked, as_quote=False):
        asked.base_price = self.server.ledger.base_price(asked)
        if self.server.ledger.check(asked):
            return
        asked.flag |= as_quote
        self.orders.append(order := Order(asked))
        self.live.append(order)
        for follower in self.followers:
            if not follower.is_late:
                follower.ticket_of(order)
        if self.is_plain and asked.flag == 5:
            self.report(order, ALL_TRADED)
            self.history.append(("split" if asked.direction else "make", asked.volume))
            self.live.remove(order)

    def answer(self):
        if not self.live:
            return
        order, choice = self.random.choice(self.live), self.random.choice
        asked = order.ticket
        if asked.flag > 1:
            self.report(order, choice([QUEUING, ALL_TRADED, ALL_TRADED, CANCELED, REJECTED]))
        else:
            if order.status <= QUEUING and choice([True, False]):
                order.matched = self.random.randint(order.matched, asked.volume)
            if order.status > QUEUING or choice([True, False]):
                self.book(order, *choice(afresh.legs(asked)))
            elif order.matched == asked.volume:
                self.report(order, ALL_TRADED)
            else:
                may_reject = not order.matched and order.status == ACCEPTED
                self.report(order, choice([QUEUING, QUEUING, CANCELED] + [REJECTED] * may_reject))
        if self.server.ledger.is_done(self.server.ticket_of(order)):
            self.live.remove(order)

    def report(self, order, status):
        order.status, order.traded = status, order.matched
        sys_id, error_no = (
            next(self.trader.ids),
            self.random.choice([9, 1048]) * (status == REJECTED),
        )
        for follower in self.followers:
            follower.ledger.update(
                follower.ticket_of(order), status, order.traded, sys_id, error_no
            )

    def book(self, order, ref, direction, offset):
        ledger, entered = self.server.ledger, self.server.ticket_of(order)
        volume = min(order.matched - order.booked[ref], ledger.fillable(entered, ref))
        if not volume:
            return
        price, trade_id = to_units(self.price(INSTRUMENTS[ref].id)), next(self.trader.ids)
        fee = ledger.commission(entered, ref, price, volume)
        order.booked[ref] += volume
        trade = ref, direction, offset, order.ticket.hedge, price, volume
        self.history.append(("trade", *trade))
        self.trades.append((*trade, fee, trade_id))
        for follower in self.followers:
            follower.ledger.fill(follower.ticket_of(order), ref, price, volume, fee, trade_id)
        for fact in ledger.restrictions(ref):
            self.tell(fact)

    def tick(self):
        name = self.random.choice([name for name in self.names if name != "SP"] + ["c", "300"])
        self.trader.tick(name, price := self.price(name))
        self.last[REFS[name]] = to_units(price)

    def change(self):
        choice = self.random.choice
        kind = 0 if self.is_plain else self.random.randrange(6)
        if kind == 0:
            self.futures_rate = ratio(choice([0.08, 0.15]))
            rates = {side: {"by_money": self.futures_rate} for side in ("long", "short")}
            scope = Scope() if self.is_plain else Scope(product=choice(["", "c", "m", "SR"]))
            self.tell(Fact(margin_update=MarginUpdate(rate=MarginRate(scope=scope, **rates))))
        elif kind == 1:
            self.tell(right(choice([0, 1]), choice([0, 3]), choice([0, None]), product="rb"))
        elif kind == 2:
            limit = MessageLimit(exempt_above_flag=choice([0, 9]))
            self.tell(Fact(account=choice([0, None]), message_limit=limit))
        elif kind == 3:
            self.tell(own(shares=Shares(instrument=REFS["etf"], held=50_000)))
        elif self.trades:
            trade = self.trades.pop(choice([-1, 0]))
            for follower in self.followers:
                follower.ledger.bust(*trade)

    def tell(self, fact):
        for follower in self.followers:
            follower.ledger.add(fact)
