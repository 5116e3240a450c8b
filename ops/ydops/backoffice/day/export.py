"""`ydctl export`: a day's orders, trades, positions, lots or funds, as rows."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TextIO

from ydops.backoffice.formats import Cell, side_words, write_csv
from ydproto import enums
from ydproto.display import clock, word, yuan
from ydproto.errors import SetupError, describe
from ydproto.units import to_units
from ydserver.past.amounts import with_amounts
from ydserver.past.replay import ReplayedDay

_Rows = Iterator[tuple[int, Sequence[Cell]]]
"""Rows, each after its account's reference."""

_FUNDS = (
    "pre_balance deposit withdraw close_profit position_profit premium exercise_profit commission "
    "message_commission balance margin available option_value market_value"
)
_MORE_FUNDS = (
    "premium_in premium_out exercise_fee delivery_fee delivery_cash delivery_margin frozen "
    "accumulated_profit margin_call"
)
"""These came in a later release, so they follow `settled`."""


def export(replayed: ReplayedDay, what: str, accounts: Collection[int], out: TextIO) -> None:
    header, rows = _TABLES[what]
    ids = [trader.ledger.account.id for trader in replayed.day.traders]
    write_csv(
        out,
        ["trading_day", "account", *header.split()],
        ([replayed.trading_day, ids[account], *row] for account, row in rows(replayed, accounts)),
    )


def chosen_accounts(replayed: ReplayedDay, account: str | None) -> Collection[int]:
    refs = replayed.day.account_refs
    if account is not None and account not in refs:
        raise SetupError(f"Day {replayed.trading_day} has no account {account!r}.\nCheck its ID.")
    return range(len(refs)) if account is None else [refs[account]]


def _orders(replayed: ReplayedDay, accounts: Collection[int]) -> _Rows:
    catalog = replayed.day.catalog
    for account, order in replayed.order_notices():
        if account not in accounts:
            continue
        is_combination = order.flag == enums.OrderFlag.COMBINATION
        listed = catalog.combinations if is_combination else catalog.instruments
        is_listed = 0 <= order.instrument < len(listed)
        row = (
            *(order.local_id, order.group, order.order_ref),
            listed[order.instrument].id if is_listed else None,
            word(enums.OrderFlag, order.flag),
            word(enums.OrderType, order.type),
            *side_words(order.direction, order.offset, order.hedge),
            *(yuan(to_units(order.price)), order.volume, order.traded),
            word(enums.OrderStatus, order.status),
            order.error_no,
            describe(order.error_no) if order.error_no else None,
            order.sys_id if order.sys_id > 0 else None,
            *(clock(order.time), clock(order.cancel_time)),
        )
        yield account, row


def _trades(replayed: ReplayedDay, accounts: Collection[int]) -> _Rows:
    instruments = replayed.day.catalog.instruments
    for account in accounts:
        for trade, amounts in with_amounts(replayed, account, replayed.settlement(account)):
            instrument = instruments[trade.instrument]
            row: Sequence[Cell] = (
                *(trade.trade_id, instrument.exchange, instrument.id),
                *side_words(trade.direction, trade.offset, trade.hedge),
                *(yuan(to_units(trade.price)), trade.volume, yuan(to_units(trade.commission))),
                *(clock(trade.time), trade.local_id, trade.group, trade.order_ref, trade.sys_id),
                *map(yuan, amounts),
            )
            yield account, row


def _positions(replayed: ReplayedDay, accounts: Collection[int]) -> _Rows:
    instruments = replayed.day.catalog.instruments
    for account in accounts:
        for position in replayed.settlement(account).positions:
            row: Sequence[Cell] = (
                instruments[position.instrument].id,
                word(enums.PositionDirection, position.direction),
                word(enums.Hedge, position.hedge),
                word(enums.PositionDate, position.date),
                *(position.volume, yuan(position.open_price), yuan(position.price)),
                *map(yuan, (position.position_profit, position.market_value, position.margin)),
                *(position.exercised, position.carried),
                *map(yuan, (position.exercise_profit, position.exercise_fee)),
            )
            yield account, row


def _lots(replayed: ReplayedDay, accounts: Collection[int]) -> _Rows:
    instruments = replayed.day.catalog.instruments
    for account in accounts:
        settled = replayed.settlement(account)
        # Old rules list the lots of an expiring future too, which the next day does not have.
        carried = {row.instrument for row in settled.positions if row.carried}
        for lots in (each for each in settled.held if each.instrument in carried):
            row: Sequence[Cell] = (
                instruments[lots.instrument].id,
                word(enums.PositionDirection, lots.direction),
                word(enums.Hedge, lots.hedge),
                *(
                    lots.open_date or None,
                    yuan(lots.open_price),
                    lots.trade_id or None,
                    lots.volume,
                ),
                *map(yuan, (lots.pre_settlement, lots.price, lots.accumulated_profit)),
                *map(yuan, (lots.position_profit, lots.market_value, lots.margin)),
            )
            yield account, row


def _funds(replayed: ReplayedDay, accounts: Collection[int]) -> _Rows:
    for account in accounts:
        settled = replayed.settlement(account)
        first, more = (
            [yuan(getattr(settled, name)) for name in names.split()]
            for names in (_FUNDS, _MORE_FUNDS)
        )
        risk = settled.risk_degree
        row = (
            *(*first, "yes" if replayed.is_settled else "no", *more),
            None if risk is None else yuan(to_units(risk)),
            replayed.day.traders[account].ledger.account.name,
        )
        yield account, row


_TABLES: dict[str, tuple[str, Callable[[ReplayedDay, Collection[int]], _Rows]]] = {
    "orders": (
        "local_id group order_ref instrument flag type direction offset hedge price volume traded "
        "status error_no error sys_id time cancel_time",
        _orders,
    ),
    "trades": (
        "trade_id exchange instrument direction offset hedge price volume commission time "
        "local_id group order_ref sys_id turnover close_profit premium",
        _trades,
    ),
    "positions": (
        "instrument direction hedge date volume open_price price position_profit market_value "
        "margin exercised carried exercise_profit exercise_fee",
        _positions,
    ),
    "lots": (
        "instrument direction hedge open_date open_price trade_id volume pre_settlement price "
        "accumulated_profit position_profit market_value margin",
        _lots,
    ),
    "funds": (f"{_FUNDS} settled {_MORE_FUNDS} risk_degree name", _funds),
}
