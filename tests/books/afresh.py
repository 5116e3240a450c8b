"""An account's money worked out from the whole day, lot by lot, sharing no code with the books."""

import math
from collections import Counter, defaultdict
from fractions import Fraction

from tests.books.market import INSTRUMENTS, REFS

YUAN, ONE = 10**6, 10**12
CALENDAR_LEGS = (REFS["m1"], False, 0, 1), (REFS["m2"], False, 1, 1)
MESSAGE_BANDS = [(0, 0, 0), (0, 3, 0.25), (2, 0, 0), (2, 3, 1)]
"""For the product m."""


def legs(order):
    """Instrument, direction and offset."""
    spread = INSTRUMENTS[order.instrument].legs
    if not spread:
        return [(order.instrument, order.direction, order.offset)]
    first, second = {5: (0, 1), 6: (1, 0)}.get(order.offset, (order.offset, order.offset))
    return [(spread[0], order.direction, first), (spread[1], 1 - order.direction, second)]


def key_of(ref, direction, offset, hedge):
    today = INSTRUMENTS[ref].use_today_position and offset in (0, 3)
    return ref, today, direction if offset == 0 else 1 - direction, hedge


def fee(rate, ref, price):
    return Fraction(price * INSTRUMENTS[ref].multiple * rate.by_money, ONE) + rate.by_volume


def to_fen(amount):
    return math.floor(Fraction(amount, 10_000) + Fraction(1, 2)) * 10_000


class Afresh:
    def __init__(self, bases, last, futures_rate, history, orders, rules):
        """`bases` are for futures, options, their orders, the underlying, and a sale's premium."""
        self.bases, self.last, self.futures_rate = bases, last, futures_rate
        self.booked = to_fen if rules >= 3 else lambda amount: amount
        self.money = Counter()
        self.lots, self.free, self.older = defaultdict(list), defaultdict(list), Counter()
        self.combined = []
        self.sides = defaultdict(lambda: [0, 0])
        for number, (kind, *details) in enumerate(history):
            getattr(self, kind)(number, *details)
        paid, self.money["commission_paid"] = self.money["commission_paid"], 0
        for key, lots in self.lots.items():
            self.charge(key, self.booked(sum(self.lot_margin(key, lot) for lot in lots)))
            for lot in lots:
                self.value(key, lot)
        for _, short in self.combined:  # m2 is always the small leg
            self.money["margin"] -= self.lot_margin(CALENDAR_LEGS[1], short)
        for order in orders:
            self.reserve(order)
        self.money["margin"] += sum(map(max, self.sides.values()))
        for reserved in ("margin", "commission_paid"):
            self.money[reserved] = self.booked(self.money[reserved])
        self.money["commission_paid"] += paid + sum(
            self.message_fee(REFS[n], orders) for n in ("m1", "m2")
        )

    def carry(self, number, key, volume):
        lot = number, INSTRUMENTS[key[0]].pre_settlement, True
        self.lots[key] += [lot] * volume
        self.free[key] += [lot] * volume
        self.older[key] += volume

    def trade(self, number, ref, direction, offset, hedge, price, volume):
        terms, key = INSTRUMENTS[ref], key_of(ref, direction, offset, hedge)
        fees = 0
        for _ in range(volume):
            if terms.options_type:
                self.money["cash_in"] += price * terms.multiple * (1 if direction else -1)
            rate = terms.open_fee
            if offset == 0:
                self.lots[key].append((number, price, False))
                self.free[key].append((number, price, False))
            else:
                is_older = len(self.lots[key]) == self.older[key]
                self.older[key] -= is_older
                rate = terms.close_fee if is_older else terms.close_today_fee
                gain = (price - self.lots[key].pop(0)[1]) * terms.multiple * (-1 if key[2] else 1)
                self.money["other_close_profit" if terms.options_type else "close_profit"] += gain
                if key in CALENDAR_LEGS and not self.free[key]:
                    self.split(number, 1)
                self.free[key].pop(0)
            fees += fee(rate, ref, price)
        self.money["commission_paid"] += self.booked(fees)

    def make(self, number, volume):
        for _ in range(volume):
            if all(self.free[key] for key in CALENDAR_LEGS):
                self.combined.append([self.free[key].pop(0) for key in CALENDAR_LEGS])

    def split(self, number, volume):
        for pair in self.combined[:volume]:
            for key, lot in zip(CALENDAR_LEGS, pair, strict=True):
                self.free[key] = sorted([*self.free[key], lot])
        del self.combined[:volume]

    def price(self, ref, base, own=None):
        previous = INSTRUMENTS[ref].pre_settlement
        last = self.last.get(ref, previous)
        return {0: previous, 1: own, 2: last, 4: max(last, previous), 5: own}[base]

    def rate(self, ref, side):
        listed = INSTRUMENTS[ref].short_margin if side else INSTRUMENTS[ref].long_margin
        return Fraction(self.futures_rate or listed.by_money, ONE)

    def per_lot(self, ref, side, price):
        terms = INSTRUMENTS[ref]
        size, strike, is_put = terms.multiple, terms.strike, terms.options_type == 2
        if not terms.options_type:
            return price * size * self.rate(ref, side)
        if side == 0:
            return 0
        under = self.price(terms.underlying, self.bases[4])
        out = max(under - strike if is_put else strike - under, 0)
        if terms.margin_method == 0:
            whole = under * size * self.rate(terms.underlying, is_put)
            return price * size + max(whole - Fraction(out * size, 2), whole / 2)
        rate = self.rate(ref, is_put)
        return size * (price + max(under * rate - out, (strike if is_put else under) * rate / 2))

    def lot_margin(self, key, lot):
        ref, is_option = key[0], bool(INSTRUMENTS[key[0]].options_type)
        base = 0 if lot[2] and not is_option else self.bases[is_option]
        return self.per_lot(ref, key[2], self.price(ref, base, lot[1]))

    def charge(self, key, margin):
        terms = INSTRUMENTS[key[0]]
        if terms.single_side_margin and terms.exchange != "DCE":
            self.sides[terms.id if terms.exchange == "CZCE" else terms.product][key[2]] += margin
        else:
            self.money["margin"] += margin

    def value(self, key, lot):
        terms = INSTRUMENTS[key[0]]
        size = terms.multiple * (-1 if key[2] else 1)
        if terms.options_type:
            self.money["position_market_value"] += self.price(key[0], 2) * size
        else:
            self.money["position_profit"] += (self.last.get(key[0], lot[1]) - lot[1]) * size

    def reserve(self, order):
        asked = order.ticket
        if asked.flag == 2 and order.status in (0, 1, 3):
            terms = INSTRUMENTS[asked.instrument]
            future = self.per_lot(terms.underlying, terms.options_type == 2, 3000 * YUAN)
            self.money["exec_margin"] += asked.volume * (future + 1000 * YUAN)
        for ref, direction, offset in legs(asked) if asked.flag <= 1 else ():
            terms, is_option = INSTRUMENTS[ref], bool(INSTRUMENTS[ref].options_type)
            lots = max((asked.volume if order.status <= 1 else order.traded) - order.booked[ref], 0)
            if offset:
                continue
            price = terms.upper_limit if asked.type == 2 else asked.price
            price = price if ref == asked.instrument else terms.pre_settlement
            base = self.bases[2 + is_option]
            if base == 7:
                base = 0 if self.bases[is_option] == 1 else self.bases[is_option]
            margin = self.per_lot(ref, direction, self.price(ref, base, price))
            self.charge((ref, None, direction), lots * margin)
            self.money["commission_paid"] += lots * fee(terms.open_fee, ref, price)
            if is_option:
                sale = terms.lower_limit if asked.type == 2 else price
                sale = {0: terms.pre_settlement, 5: sale, 6: 0}[self.bases[5]]
                self.money["cash_in"] += lots * terms.multiple * (sale if direction else -price)

    def message_fee(self, ref, orders):
        own = [o for o in orders if o.ticket.flag <= 1 and ref in [e[0] for e in legs(o.ticket)]]
        count = sum({3: 1, 4: 0}.get(order.status, 2) for order in own)
        ratio = Fraction(max(count, 1), max(sum(order.traded > 0 for order in own), 1)) - 1
        return max(count - 3, 0) * (YUAN if ratio > 2 else YUAN // 4)
