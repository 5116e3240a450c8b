"""The end of an account's day: marking to market, expiry, and what is carried over."""

from collections.abc import Iterator, Mapping, Sequence

from ydbooks.book import side_of
from ydbooks.ledger import Ledger
from ydbooks.money import delivery, exercise
from ydbooks.money.funds import usage_of
from ydbooks.money.margin import is_covered
from ydbooks.money.settled import ClosedLots, Exercise, HeldLots, SettledPosition, Settlement
from ydbooks.money.worksheet import (
    Row,
    Worksheet,
    accumulated_profit,
    apportion,
    days_profit,
    left_in,
    pre_settlement,
)
from ydbooks.order import LONG, SHORT
from ydbooks.positions import Position
from ydproto import releases
from ydproto.enums import RightSource
from ydproto.generated.day_pb2 import Fact, Funds, PreCombination, PrePosition
from ydproto.generated.request_pb2 import Assignment
from ydproto.units import MAX_MONEY, MAX_VOLUME, RATE_SCALE

__all__ = ["ClosedLots", "Exercise", "HeldLots", "SettledPosition", "Settlement"]

MAX_BALANCE = 9 * MAX_MONEY
"""The largest balance of either sign. A day's first records give it 64 bits, and a position 32."""

_PERMANENT = (RightSource.ADMIN_PERMANENT, RightSource.USER_PERMANENT)
_STOCK_VERTICAL_SPREADS = range(100, 104)
_SPLIT_DAYS_BEFORE_EXPIRY = 2


def needed_prices(
    ledger: Ledger, assignments: Sequence[Assignment] | None = None
) -> dict[int, str]:
    """The instruments whose prices the account's settlement rests on, each with the reason.

    `assignments` are the account's own.
    """
    is_real = ledger.catalog.rules >= releases.REAL_EXERCISE
    named = {(row.instrument, side_of(row.direction)) for row in assignments or ()}
    needed, behind = {}, {}
    for position in (each for each in ledger.positions.values() if each.volume):
        contract, underlying = position.contract, position.contract.underlying
        if not (contract.is_option and contract.expires_today and underlying):
            needed[contract.ref] = "it is held"
        is_named = (contract.ref, position.side) in named
        if contract.is_option and underlying and (why := _needs_underlying(position, is_named)):
            behind[underlying.ref] = f"{contract.id} {why}"
    for ref in ledger.deliveries.shares_due if is_real else ():
        if delivery.shares_after_today(ledger, ref) < 0:
            behind[ref] = "shares of it are lacking"
    return behind | needed


def _needs_underlying(position: Position, is_named: bool) -> str:
    option = position.contract
    if option.expires_today and not (option.is_stock and position.side == LONG):
        return "expires today"
    if position.exec_frozen or is_named:
        return "is exercised today"
    if position.side == SHORT and not is_covered(option, SHORT, position.hedge):
        return "is short, and its margin depends on it"
    return ""


def settle(
    ledger: Ledger, prices: Mapping[int, int], assignments: Sequence[Assignment] | None = None
) -> Settlement:
    """Works out an account's settlement, and changes nothing.

    Working orders are ignored, except requests to exercise or abandon. An instrument without a
    settlement price has its last price, or else the previous settlement. `assignments` are the
    account's rows of the exchange's file; None means that there is no file.
    """
    sheet = Worksheet(ledger, prices)
    # Tomorrow's books give the margin, and drop the combinations that have lost a leg.
    tomorrow = Ledger(ledger.catalog.settled_at(sheet.prices), ledger.account)
    tomorrow.layers = ledger.layers
    if ledger.catalog.rules >= releases.REAL_EXERCISE:
        exercise.settle_options(sheet, assignments)
        delivery.end_futures(sheet, tomorrow)
    else:
        exercise.settle_in_cash(sheet, (r for r in sheet.rows if r.position.contract.is_option))
    shares = delivery.settle_shares(sheet, tomorrow)
    held: dict[Row, list[HeldLots]] = {}
    for rows in sheet.sides():
        held |= _held(sheet, tomorrow, rows)
    return _sum_up(sheet, tomorrow, shares, held)


# # The rows


def _is_carried(row: Row) -> bool:
    """False for the lots that are left of an expiring future, which old rules simply drop."""
    return not row.position.contract.expires_today


def _held(sheet: Worksheet, tomorrow: Ledger, rows: list[Row]) -> dict[Row, list[HeldLots]]:
    """The lots of one of tomorrow's positions. Margin and value are rounded for them all."""
    position, contract = rows[0].position, rows[0].position.contract
    price, lots = sheet.prices[contract.ref], [each for row in rows for each in row.lots]
    lot_margin = 0
    if lots and _is_carried(rows[0]):
        lot_margin = tomorrow.margin_per_lot(contract.ref, position.side, position.hedge, price)
    margins = apportion(contract, lot_margin, lots)
    values = apportion(contract, contract.is_option * price * position.signed_multiple, lots)
    return {
        row: [
            HeldLots(
                *(contract.ref, int(position.direction), position.hedge, each.volume),
                *(each.open_date, each.open_price, each.trade_id),
                pre_settlement=pre_settlement(contract, each),
                price=price,
                accumulated_profit=accumulated_profit(position, each, price),
                position_profit=days_profit(position, each, price),
                margin=next(margins),
                market_value=next(values),
            )
            for each in row.lots
        ]
        for row in rows
    }


def _settled(sheet: Worksheet, row: Row, held: list[HeldLots]) -> SettledPosition:
    position, price = row.position, sheet.prices[row.position.contract.ref]
    profit = sum(lots.position_profit for lots in held)
    if sheet.ledger.catalog.rules < releases.KEPT_LOTS and not position.contract.is_option:
        profit = position.profit_at(price)
    return SettledPosition(
        *position.key,
        volume=row.volume,
        open_price=_open_price(sheet, row),
        price=price,
        position_profit=profit,
        exercised=row.exercised,
        exercise_profit=row.exercise_profit,
        exercise_fee=row.exercise_fee,
        carried=row.left * _is_carried(row),
        market_value=sum(lots.market_value for lots in held),
        margin=sum(lots.margin for lots in held),
    )


def _open_price(sheet: Worksheet, row: Row) -> int:
    if sheet.ledger.catalog.rules >= releases.KEPT_LOTS:
        return row.paid // row.volume
    average, details = row.position.pre_open_price, row.position.details
    return sum(it.volume * ((it.older and average) or it.price) for it in details) // row.volume


# # The next day's facts


def _carry_positions(sheet: Worksheet, tomorrow: Ledger) -> list[Fact]:
    """Gives tomorrow's books the positions and combinations, and returns them as facts."""
    facts, beyond = [], []
    for rows in sheet.sides():
        if volume := left_in(rows) * _is_carried(rows[0]):
            facts.append(Fact(position=_position(sheet, rows, min(volume, MAX_VOLUME))))
            for left in range(volume - MAX_VOLUME, 0, -MAX_VOLUME):
                beyond.append(Fact(position=_position(sheet, rows, min(left, MAX_VOLUME))))
    for fact in (*facts, *_combinations(sheet.ledger)):
        tomorrow.add(fact)
    facts += _combinations(tomorrow)
    for fact in beyond:  # the margin is that of all the lots
        tomorrow.add(fact)
    return facts


def _position(sheet: Worksheet, rows: list[Row], volume: int) -> PrePosition:
    position, lots = rows[0].position, [each for row in rows for each in row.lots]
    carried = PrePosition(instrument=position.contract.ref, direction=position.direction)
    carried.hedge, carried.volume = position.hedge, volume
    carried.price = sheet.prices[position.contract.ref]
    if sheet.ledger.catalog.rules >= releases.KEPT_LOTS:
        paid = sum(each.volume * each.open_price for each in lots)
    else:
        paid = sum(row.left * _open_price(sheet, row) for row in rows)
    carried.open_price = paid // left_in(rows)
    for each in lots if volume == left_in(rows) else ():
        carried.lots.add(
            volume=each.volume,
            open_price=each.open_price,
            open_date=each.open_date,
            trade_id=each.trade_id,
        )
    return carried


def _combinations(ledger: Ledger) -> Iterator[Fact]:
    for ref, detail_id, volume, _ in ledger.combined():
        if not _is_split_tonight(ledger, ref):
            lots = min(volume, MAX_VOLUME)
            yield Fact(combined=PreCombination(combination=ref, volume=lots, detail_id=detail_id))


def _is_split_tonight(ledger: Ledger, combination: int) -> bool:
    """True for a vertical spread of stock options, which the clearing house splits near expiry."""
    catalog, terms = ledger.catalog, ledger.catalog.combinations[combination]
    option = catalog.instruments[terms.left.instrument]
    return (
        catalog.rules >= releases.REAL_EXERCISE
        and terms.type in _STOCK_VERTICAL_SPREADS
        and option.HasField("days_to_expiry")
        and option.days_to_expiry <= _SPLIT_DAYS_BEFORE_EXPIRY
    )


def _rights(ledger: Ledger) -> Iterator[Fact]:
    """The permanent rights: the account's own, and those set for everybody during the day."""
    own, _, changed, _ = ledger.layers
    for key in sorted(own.rights.keys() | changed.rights.keys()):
        given = [layer.rights[key] for layer in (own, changed) if key in layer.rights]
        strictest = max(given, key=lambda right: right.right)
        if strictest.source in _PERMANENT:
            yield Fact(right=strictest)


def _other_carried_facts(ledger: Ledger, frozen: int) -> Iterator[Fact]:
    funds = Funds(exec_allocated=-min(frozen, MAX_BALANCE))
    if usage_of(ledger.funds) != RATE_SCALE:
        funds.max_usage = ledger.funds.max_usage
    if funds != Funds():
        yield Fact(funds=funds)
    if ledger.stopped:
        yield Fact(stopped=True)
    yield from (Fact(offsets_assigned=exchange) for exchange in ledger.offsets.exchanges)


# # The totals


def _futures_profit(sheet: Worksheet) -> int:
    """The day's whole profit on futures, whether their lots are closed or held."""
    profit = sheet.ledger.totals.close_profit
    for row in sheet.rows:
        position, price = row.position, sheet.prices[row.position.contract.ref]
        if not position.contract.is_option:
            profit += position.profit_at(price) + row.gained_profit
    return profit


def _sum_up(
    sheet: Worksheet,
    tomorrow: Ledger,
    shares: delivery.SettledShares,
    held: Mapping[Row, list[HeldLots]],
) -> Settlement:
    ledger, totals = sheet.ledger, sheet.ledger.totals
    rows = [_settled(sheet, row, held[row]) for row in sheet.rows]
    deliveries = [*ledger.deliveries.waiting(), *sheet.deliveries]
    delivery_margin = sum(each.margin for each in deliveries)
    facts = [*_rights(ledger), *_carry_positions(sheet, tomorrow), *shares.facts]
    facts += _other_carried_facts(ledger, shares.frozen + delivery_margin)
    facts += (Fact(delivery=each) for each in deliveries)
    for fact in facts:
        fact.account = ledger.account.ref
    outcomes = ledger.deliveries.booked.values()
    position_profit = sum(row.position_profit for row in rows)
    exercise_fee = sum(row.exercise_fee for row in rows)
    delivery_fee = sheet.delivery_fee + sum(outcome.fee for outcome in outcomes)
    return Settlement(
        pre_balance=ledger.account.balance,
        deposit=ledger.funds.deposit - ledger.deliveries.paid_in,
        withdraw=ledger.funds.withdraw - ledger.deliveries.paid_out,
        close_profit=_futures_profit(sheet) - position_profit,
        position_profit=position_profit,
        premium_in=totals.premium_in,
        premium_out=totals.premium_in - totals.premium,
        exercise_profit=sum(row.exercise_profit for row in rows),
        delivery_cash=shares.cash + sum(outcome.amount for outcome in outcomes),
        commission=totals.fees + totals.message_fees + exercise_fee + delivery_fee,
        message_commission=totals.message_fees,
        exercise_fee=exercise_fee,
        delivery_fee=delivery_fee,
        margin=tomorrow.margin + delivery_margin,
        delivery_margin=delivery_margin,
        frozen=shares.frozen,
        positions=rows,
        held=[lots for each in held.values() for lots in each],
        closed=sheet.closed,
        exercises=sheet.exercises,
        deliveries=deliveries,
        delivered=[(ledger.deliveries.listed[outcome.id], outcome) for outcome in outcomes],
        combined=tomorrow.combined(),
        assumptions=sheet.assumptions,
        facts=facts,
        oversized=_oversized(sheet),
    )


def _oversized(sheet: Worksheet) -> dict[tuple[int, int, int], int]:
    return {
        (it.contract.ref, it.direction, it.hedge): left_in(rows)
        for rows in sheet.sides()
        if left_in(rows) > MAX_VOLUME and _is_carried(rows[0])
        for it in [rows[0].position]
    }
