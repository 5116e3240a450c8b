"""Delivery: futures on their last day, shares for stock options, and booking an outcome."""

from collections.abc import Iterator
from typing import NamedTuple

from ydbooks.book import Book
from ydbooks.ledger import Ledger
from ydbooks.money.funds import exercise_allocation, shortfall_penalty
from ydbooks.money.margin import is_covered
from ydbooks.money.worksheet import Row, Worksheet, left_in, lots_in_words
from ydbooks.order import SHORT
from ydbooks.reference.contracts import Contract
from ydbooks.reference.terms import copy_of
from ydproto.enums import Hedge, PositionDirection
from ydproto.generated.day_pb2 import Delivery, Fact, Funds, Shares, SharesDue
from ydproto.generated.request_pb2 import BookDelivery
from ydproto.units import MAX_MONEY


class SettledShares(NamedTuple):
    """An account's shares after a settlement."""

    facts: list[Fact]
    cash: int
    """What was received, less what was paid, for yesterday's exercises."""
    frozen: int
    """What is frozen tomorrow for today's."""


# # Futures


def end_futures(sheet: Worksheet, tomorrow: Ledger) -> None:
    """Ends each future whose last day it is: in cash, or else by listing it for delivery."""
    for rows in sheet.sides():
        future = rows[0].position.contract
        if future.expires_today and not future.is_option and left_in(rows):
            _end_future(sheet, tomorrow, rows)


def _end_future(sheet: Worksheet, tomorrow: Ledger, rows: list[Row]) -> None:
    position, future, volume = rows[0].position, rows[0].position.contract, left_in(rows)
    price = sheet.prices[future.ref]
    if future.instrument.product in future.rules.cash_settled_futures:
        sheet.close(rows, volume, price, "expiry")
        fee = position.holding.fees.to_deliver(price, volume)
        if fee is None:
            sheet.assumptions.append(
                f"No delivery fee is loaded, so none is paid for {lots_in_words(volume, position)}."
            )
        sheet.delivery_fee += fee or 0
        return
    sheet.close(rows, volume, price, "delivery")
    margin = volume * tomorrow.margin_per_lot(future.ref, position.side, position.hedge, price)
    terms = Delivery(direction=position.direction, hedge=position.hedge, multiple=future.multiple)
    _list(sheet, future, terms, volume, future.round(margin))


def _list(sheet: Worksheet, contract: Contract, terms: Delivery, volume: int, margin: int) -> None:
    terms.since = sheet.ledger.catalog.trading_day
    terms.id = f"{terms.since}-{len(sheet.deliveries) + 1}"
    terms.instrument, terms.exchange = contract.id, contract.exchange
    terms.volume, terms.price = volume, sheet.price(contract) or 0
    terms.margin = _within_limit(sheet, margin, f"The margin for delivering {contract.id}")
    sheet.deliveries.append(terms)


def _within_limit(sheet: Worksheet, amount: int, what: str) -> int:
    """An amount as the next day's records can hold it. That day must open whatever happens."""
    if abs(amount) > MAX_MONEY:
        sheet.assumptions.append(f"{what} is too large to carry over, and is cut to 10^12 yuan.")
    return max(-MAX_MONEY, min(amount, MAX_MONEY))


# # Shares


def shares_after_today(book: Book, security: int) -> int:
    """The holding once yesterday's exercises are delivered; negative if shares are lacking."""
    stock, due = book.stocks.get(security), book.deliveries.shares_due.get(security)
    # A holding that was set during the day may leave out what is due.
    moved = (stock.exec_allocated if stock else 0) or (due.shares if due else 0)
    return (stock.held if stock else 0) + moved


def settle_shares(sheet: Worksheet, tomorrow: Ledger) -> SettledShares:
    """Moves the shares and cash of yesterday's exercises, and makes today's due tomorrow."""
    book, frozen = sheet.ledger, 0
    holdings: list[Fact] = []
    dues: list[Fact] = []
    for ref in sorted(book.stocks.keys() | book.deliveries.shares_due.keys() | sheet.shares.keys()):
        security, held = book.catalog.contract(ref), shares_after_today(book, ref)
        if held < 0 and ref in book.deliveries.shares_due:
            _list_shortfall(sheet, security, -held)
        shares = Shares(instrument=ref, held=max(held, 0))
        if moved := sheet.shares.get(ref):
            frozen += _allocate(sheet, tomorrow, security, shares)
            amount = _within_limit(sheet, moved.amount, f"The payment for {security.id}")
            due = SharesDue(instrument=ref, shares=moved.shares, amount=amount)
            dues.append(Fact(shares_due=due))
        # The shares behind covered calls are locked again, and the rest are freed.
        if shares.held or shares.exec_allocated:
            holdings.append(Fact(shares=shares))
    cash = sum(due.amount for due in book.deliveries.shares_due.values())
    return SettledShares(holdings + dues, cash, _within_limit(sheet, frozen, "The frozen money"))


def _list_shortfall(sheet: Worksheet, security: Contract, lacking: int) -> None:
    margin = security.round(shortfall_penalty(lacking, sheet.price(security) or 0))
    terms = Delivery(direction=PositionDirection.SHORT, hedge=Hedge.SPECULATION, multiple=1)
    _list(sheet, security, terms, lacking, margin)
    sheet.assumptions.append(
        f"The account is not known to hold {lacking:,} shares of {security.id} that it had to "
        "deliver. They are paid for at the strike, and listed as a delivery."
    )


def _allocate(sheet: Worksheet, tomorrow: Ledger, security: Contract, shares: Shares) -> int:
    """Writes what is due tomorrow into a holding, and returns the money that it freezes."""
    moved, covered = sheet.shares[security.ref], list(_covered_calls(sheet, security))
    # The exchange lets nobody write a covered call without the shares.
    shares.held = max(
        shares.held, sum(row.volume * row.position.contract.multiple for row in covered)
    )
    shares.exec_allocated = moved.shares
    free = shares.held - sum(row.left * row.position.contract.multiple for row in covered)
    maintenance = sum(
        lots * tomorrow.margin_per_lot(it.contract.ref, SHORT, it.hedge, _value(sheet, it.contract))
        for it, lots in moved.assigned
    )
    price = sheet.price(security) or 0
    allocation = exercise_allocation(-moved.shares - free, price, moved.amount, -maintenance)
    return -security.round(allocation)


def _covered_calls(sheet: Worksheet, security: Contract) -> Iterator[Row]:
    for row in sheet.rows:
        option = row.position.contract
        if option.underlying is security and is_covered(
            option, row.position.side, row.position.hedge
        ):
            yield row


def _value(sheet: Worksheet, option: Contract) -> int:
    """An option's price on its last day: how far it is in the money."""
    underlying = sheet.price(option.underlying) if option.underlying else None
    return 0 if underlying is None else max(option.in_the_money(underlying), 0)


# # Booking


def funds_after(book: Book, outcome: BookDelivery) -> Funds:
    """The account's funds once a delivery is booked: its margin is free, and its money has moved.

    The money counts as a deposit or a withdrawal, which the client of any release can follow.
    """
    funds: Funds = copy_of(book.funds)
    funds.exec_allocated = min(funds.exec_allocated + book.deliveries.listed[outcome.id].margin, 0)
    funds.deposit += max(outcome.amount, 0)
    funds.withdraw += max(-outcome.amount, 0) + outcome.fee
    return funds
