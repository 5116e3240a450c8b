"""The end of an account's day: marking to market, expiry, and what is carried over."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from ydbooks.ledger import CombinedLots, Ledger
from ydbooks.money.funds import usage_of
from ydbooks.order import LONG
from ydbooks.positions import Position
from ydbooks.reference.contracts import Contract
from ydbooks.reference.parameters import LAST
from ydproto.enums import RightSource
from ydproto.generated.day_pb2 import Fact, Funds, PreCombination, PrePosition, Shares
from ydproto.units import MAX_MONEY, MAX_VOLUME, RATE_SCALE

MAX_BALANCE = 9 * MAX_MONEY
"""The largest balance of either sign. A day's first records give it 64 bits, and a position 32."""

_PERMANENT = (RightSource.ADMIN_PERMANENT, RightSource.USER_PERMANENT)


@dataclass(frozen=True)
class SettledPosition:
    """One position's row in a settlement."""

    instrument: int
    date: int
    direction: int
    hedge: int
    volume: int
    """The lots before expiry and exercise."""
    open_price: int
    """The average price at which the lots were opened."""
    price: int
    position_profit: int
    """A future's profit at the settlement price, even if it expires. 0 for an option."""
    exercised: int
    """Lots exercised or assigned."""
    exercise_profit: int
    exercise_fee: int
    carried: int
    """The lots that the next day starts with."""
    market_value: int
    """The value of the options that are carried."""
    margin: int = 0
    """The margin of the lots that are carried, before reliefs."""


@dataclass(frozen=True)
class Settlement:
    """An account's figures at the end of a day, and what the next day starts with."""

    pre_balance: int
    deposit: int
    withdraw: int
    close_profit: int
    position_profit: int
    premium: int
    exercise_profit: int
    commission: int
    """All fees, including those for messages and for exercise."""
    message_commission: int
    balance: int
    """The next day's PreBalance."""
    margin: int
    option_value: int
    positions: list[SettledPosition]
    combined: list[CombinedLots]
    facts: list[Fact]
    """The next day's facts, in order. They name instruments by today's references."""
    oversized: dict[tuple[int, int, int], int]
    """The true lots of positions that `facts` cut to MAX_VOLUME, by instrument, side and hedge."""

    @property
    def profit(self) -> int:
        return self.close_profit + self.position_profit

    @property
    def available(self) -> int:
        return self.balance - self.margin

    @property
    def market_value(self) -> int:
        return self.balance + self.option_value


def settle(ledger: Ledger, prices: Mapping[int, int]) -> Settlement:
    """Works out an account's settlement, and changes nothing.

    Working orders are ignored, except requests to exercise or abandon. An instrument without a
    settlement price has its last price, or else the previous settlement.
    """
    positions = [position for _, position in sorted(ledger.positions.items()) if position.volume]
    known: dict[int, int] = {}
    for position in positions:
        for contract in (position.contract.underlying, position.contract):
            if contract and (price := prices.get(contract.ref, contract.price(LAST))) is not None:
                known[contract.ref] = price
        known.setdefault(position.contract.ref, position.cost // position.volume)
    rows = [_settle(ledger, position, known) for position in positions]
    merged = _merged(rows)
    carried = [_position(parts, min(_lots(parts), MAX_VOLUME)) for parts in merged.values()]
    # Tomorrow's books give the margin, and drop the combinations that have lost a leg.
    tomorrow = Ledger(ledger.catalog.settled_at(known), ledger.account)
    tomorrow.layers = ledger.layers
    for fact in (*carried, *_combinations(ledger)):
        tomorrow.add(fact)
    facts = [*_rights(ledger), *carried, *_combinations(tomorrow), *_other_carried_facts(ledger)]
    for fact in facts:
        fact.account = ledger.account.ref
    oversized = {key: _lots(parts) for key, parts in merged.items() if _lots(parts) > MAX_VOLUME}
    for key, lots in oversized.items():  # the margin is that of them all
        for left in range(lots - MAX_VOLUME, 0, -MAX_VOLUME):
            tomorrow.add(_position(merged[key], min(left, MAX_VOLUME)))
    rows = [replace(row, margin=row.carried * _lot_margin(tomorrow, row)) for row in rows]
    return _sum_up(ledger, tomorrow, rows, facts, oversized)


def _settle(ledger: Ledger, position: Position, prices: Mapping[int, int]) -> SettledPosition:
    contract, volume = position.contract, position.volume
    price = prices[contract.ref]
    exercised = worth = 0
    if contract.is_option:
        worth = _intrinsic_value(contract, prices)
        exercised = _exercised(ledger, position, worth)
    carried = 0 if contract.expires_today else volume - exercised
    paid = sum(
        lots.volume * ((lots.older and position.pre_open_price) or lots.price)
        for lots in position.details
    )
    return SettledPosition(
        *position.key,
        volume=volume,
        open_price=paid // volume,
        price=price,
        position_profit=0 if contract.is_option else position.profit_at(price),
        exercised=exercised,
        exercise_profit=exercised * worth * position.signed_multiple,
        exercise_fee=exercised * position.holding.fees.exercise,
        carried=carried,
        market_value=contract.is_option * carried * price * position.signed_multiple,
    )


def _intrinsic_value(option: Contract, prices: Mapping[int, int]) -> int:
    """How far an option is in the money; negative if it is out of it.

    If the underlying has no price, the option's own price is used.
    """
    if option.underlying and option.underlying.ref in prices:
        return option.in_the_money(prices[option.underlying.ref])
    return prices[option.ref]


def _exercised(ledger: Ledger, position: Position, worth: int) -> int:
    option, volume = position.contract, position.volume
    is_due = option.expires_today and worth > 0
    if position.side != LONG:
        return volume if is_due else 0
    asked = min(position.exec_frozen, volume)
    if not is_due or option.is_stock or option.ref in ledger.not_to_exercise:
        return asked
    return max(volume - position.abandon_frozen, asked)


def _lot_margin(tomorrow: Ledger, row: SettledPosition) -> int:
    return tomorrow.margin_per_lot(row.instrument, row.direction, row.hedge, row.price)


def _merged(rows: list[SettledPosition]) -> dict[tuple[int, int, int], list[SettledPosition]]:
    """Groups today's lots with older ones, since the next day has them as one position."""
    merged: dict[tuple[int, int, int], list[SettledPosition]] = {}
    for row in rows:
        if row.carried:
            merged.setdefault((row.instrument, row.direction, row.hedge), []).append(row)
    return merged


def _lots(parts: list[SettledPosition]) -> int:
    return sum(row.carried for row in parts)


def _position(parts: list[SettledPosition], volume: int) -> Fact:
    first = parts[0]
    lots = PrePosition(instrument=first.instrument, direction=first.direction, hedge=first.hedge)
    lots.volume, lots.price = volume, first.price
    lots.open_price = sum(row.open_price * row.carried for row in parts) // _lots(parts)
    return Fact(position=lots)


def _combinations(ledger: Ledger) -> Iterator[Fact]:
    for ref, detail_id, volume, _ in ledger.combined():
        lots = min(volume, MAX_VOLUME)
        yield Fact(combined=PreCombination(combination=ref, volume=lots, detail_id=detail_id))


def _rights(ledger: Ledger) -> Iterator[Fact]:
    """The permanent rights: the account's own, and those set for everybody during the day."""
    own, _, changed, _ = ledger.layers
    for key in sorted(own.rights.keys() | changed.rights.keys()):
        given = [layer.rights[key] for layer in (own, changed) if key in layer.rights]
        strictest = max(given, key=lambda right: right.right)
        if strictest.source in _PERMANENT:
            yield Fact(right=strictest)


def _other_carried_facts(ledger: Ledger) -> Iterator[Fact]:
    for _, stock in sorted(ledger.stocks.items()):
        shares = max(stock.held + stock.exec_allocated, 0)
        if shares:  # the shares behind covered calls are locked again, and the rest are freed
            yield Fact(shares=Shares(instrument=stock.instrument, held=shares))
    if usage_of(ledger.funds) != RATE_SCALE:
        yield Fact(funds=Funds(max_usage=ledger.funds.max_usage))
    if ledger.stopped:
        yield Fact(stopped=True)


def _sum_up(
    ledger: Ledger,
    tomorrow: Ledger,
    rows: list[SettledPosition],
    facts: list[Fact],
    oversized: dict[tuple[int, int, int], int],
) -> Settlement:
    totals = ledger.totals
    position_profit = sum(row.position_profit for row in rows)
    exercise_profit = sum(row.exercise_profit for row in rows)
    commission = totals.fees + totals.message_fees + sum(row.exercise_fee for row in rows)
    gains = totals.close_profit + position_profit + totals.premium + exercise_profit
    return Settlement(
        pre_balance=ledger.account.balance,
        deposit=ledger.funds.deposit,
        withdraw=ledger.funds.withdraw,
        close_profit=totals.close_profit,
        position_profit=position_profit,
        premium=totals.premium,
        exercise_profit=exercise_profit,
        commission=commission,
        message_commission=totals.message_fees,
        balance=ledger.static_cash_balance + gains - commission,
        margin=tomorrow.margin,
        option_value=sum(row.market_value for row in rows),
        positions=rows,
        combined=tomorrow.combined(),
        facts=facts,
        oversized=oversized,
    )
