"""Tables of the positions, combinations and shares with which accounts start the day."""

import dataclasses
import re
from collections import Counter
from collections.abc import Hashable, Mapping

from msgspec.structs import replace

from ydbooks.money.funds import exercise_allocation
from ydops.backoffice.tables import columns, layouts
from ydops.backoffice.tables.accounts import Investors
from ydops.backoffice.tables.cells import code
from ydops.backoffice.tables.columns import Column, fold
from ydops.backoffice.tables.facts import subject
from ydops.backoffice.tables.names import MARKET_MAKER, MarketNames, hedge_flag
from ydops.backoffice.tables.reader import Table
from ydops.backoffice.tables.rows import Row, Skip, T
from ydproto.enums import Hedge, PositionDirection
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import (
    Combination,
    Fact,
    Instrument,
    PreCombination,
    PreLots,
    PrePosition,
    Shares,
)
from ydproto.units import MAX_VOLUME

MAX_COMBINATION_ID_BYTES = 63

_DIRECTIONS = {
    **dict.fromkeys(
        ["0", "2", "long", "buy", "多", "多头", "买", "买入", "多仓", "多单", "b", "l"],
        PositionDirection.LONG,
    ),
    **dict.fromkeys(
        ["1", "3", "short", "sell", "空", "空头", "卖", "卖出", "空仓", "空单", "s"],
        PositionDirection.SHORT,
    ),
}
_SIDES = {
    "long": (columns.LONG_POSITION, columns.LONG_PRICE),
    "short": (columns.SHORT_POSITION, columns.SHORT_PRICE),
}
_COMBINATION_TYPES = frozenset({*range(6), *range(7, 11), *range(50, 53), *range(100, 106)})
_POSITION_KINDS = (Instrument.FUTURE, Instrument.OPTION)


class Positions:
    """Turns rows of positions, combinations and shares into facts."""

    def __init__(self, investors: Investors, market: MarketNames) -> None:
        self._investors = investors
        self._facts = investors.facts
        self._market = market
        self._combinations = {
            fact.combination.id: fact.combination for fact in self._facts.of("combination")
        }
        self._position_rows: dict[Hashable, Row] = {}
        self._combined_rows: dict[Hashable, Row] = {}
        self._allocated: dict[int, dict[int, int]] = {}

    def take_position(self, row: Row) -> None:
        account = self._investors.names.one(row)
        volume = row.need(columns.POSITION, row.number(columns.POSITION))
        if not volume:
            raise Skip("without lots")
        instrument = self._market.instrument(row)
        if instrument.kind not in _POSITION_KINDS:
            raise row.error(columns.INSTRUMENT, "is no future or option. Give a row for each leg")
        price = _settlement_price(row, instrument)
        position = PrePosition(
            instrument=instrument.ref,
            direction=position_direction(row, columns.DIRECTION),
            hedge=_position_hedge(row, columns.HEDGE),
            volume=volume,
            price=price,
            open_price=row.number(columns.OPEN_PRICE) or price,
        )
        if not row.header.places.keys().isdisjoint((columns.OPEN_DATE, columns.TRADE_ID)):
            position.lots.append(_lots(row, position))
        fact = Fact(account=account, position=position)
        earlier, first = self._facts.get(fact), self._position_rows.get(subject(fact))
        if earlier is not None and first is not None and first.header is row.header:
            _add_detail(earlier.position, position, row, first)
        else:
            self._position_rows[subject(fact)] = row
            self._facts.put(fact)

    def take_shares(self, row: Row) -> None:
        account = self._investors.names.one(row, must_exist=True)
        instrument = self._market.instrument(row)
        if instrument.kind != Instrument.UNDERLYING:
            raise row.error(columns.INSTRUMENT, "is not the underlying of a stock option")
        shares = Shares(
            instrument=instrument.ref,
            held=row.need(columns.SHARES, row.number(columns.SHARES)),
            locked=row.number(columns.LOCKED_SHARES),
            exec_allocated=row.number(columns.ALLOCATED_SHARES) or 0,
        )
        if shares.locked > shares.held:
            raise row.error(columns.LOCKED_SHARES, "is more than the shares held. Correct it")
        self._facts.put(Fact(account=account, shares=shares), row)
        if (money := _allocated_money(row, shares, instrument)) is not None:
            amounts = self._allocated.setdefault(account, {})
            amounts[instrument.ref] = money
            accounts = self._investors.accounts
            accounts[account] = replace(accounts[account], exec_allocated=sum(amounts.values()))

    def take_combination(self, row: Row) -> None:
        name = row.key(columns.COMBINATION, MAX_COMBINATION_ID_BYTES)
        kind = row.need(columns.COMBINATION_TYPE, row.number(columns.COMBINATION_TYPE))
        if kind not in _COMBINATION_TYPES:
            raise row.error(
                columns.COMBINATION_TYPE, "is not supported. Write 0-5, 7-10, 50-52 or 100-105"
            )
        is_never = code(row.verbatim(columns.PRIORITY)) == "-1"
        known = self._combinations.get(name)
        combination = Combination(
            ref=len(self._combinations) if known is None else known.ref,
            id=name,
            type=kind,
            left=self._leg(row, *columns.LEFT),
            right=self._leg(row, *columns.RIGHT),
            priority=-1 if is_never else row.number(columns.PRIORITY) or 0,
            parameter=row.number(columns.COMBINATION_RATIO) or 0,
        )
        if combination.left == combination.right:
            raise row.error(columns.RIGHT[0], "makes both legs the same position. Correct one")
        self._facts.put(Fact(combination=combination), row)
        self._combinations[name] = combination

    def take_combined(self, row: Row) -> None:
        account = self._investors.names.one(row)
        volume = row.need(columns.POSITION, row.number(columns.POSITION))
        if not volume:
            raise Skip("without lots")
        combination = self._combinations.get(row.verbatim(columns.COMBINATION))
        if combination is None:
            raise row.error(columns.COMBINATION, "is not defined. Add a table that defines it")
        detail = row.number(columns.COMBINATION_DETAIL) or 0
        lots = PreCombination(combination=combination.ref, volume=volume, detail_id=detail)
        fact = Fact(account=account, combined=lots)
        if (first := self._combined_rows.get(subject(fact))) and first.header is row.header:
            raise row.error(
                columns.COMBINATION,
                f"is already on line {first.line}. Add them up, or give each a "
                "CombPositionDetailID",
            )
        self._combined_rows[subject(fact)] = row
        self._facts.put(fact)

    def check_combined(self) -> None:
        """Refuses combinations that need more lots than the account's positions have."""
        combinations = {each.ref: each for each in self._combinations.values()}
        ids = {each.ref: each.id for each in self._market.instruments.values()}
        used: Counter[Hashable] = Counter()
        for fact in self._facts.of("combined"):
            combination = combinations[fact.combined.combination]
            for leg in (combination.left, combination.right):
                position = PrePosition(
                    instrument=leg.instrument, direction=leg.direction, hedge=leg.hedge
                )
                like = Fact(account=fact.account, position=position)
                volume = (self._facts.get(like) or like).position.volume
                used[subject(like)] += fact.combined.volume
                if used[subject(like)] > volume:
                    row = self._combined_rows.get(subject(fact))
                    raise SetupError(
                        f"{row.where(columns.POSITION) if row else combination.id}: account "
                        f"{self._investors.accounts[fact.account].id} would have "
                        f"{used[subject(like)]} lots of {ids[leg.instrument]} in combinations, "
                        f"but holds {volume}. Correct the positions or the combined positions."
                    )

    def _leg(self, row: Row, name: Column, direction: Column, hedge: Column) -> Combination.Leg:
        instrument = self._market.instruments[self._market.listed(row, name)]
        if instrument.kind not in _POSITION_KINDS:
            raise row.error(name, "is no future or option, so it cannot be a leg")
        return Combination.Leg(
            instrument=instrument.ref,
            direction=position_direction(row, direction),
            hedge=_position_hedge(row, hedge),
        )


def _allocated_money(row: Row, shares: Shares, security: Instrument) -> int | None:
    """The money frozen for yesterday's exercises: as given, or else from its parts."""
    if (money := row.number(columns.ALLOCATED_MONEY)) is not None:
        if money > 0:
            raise row.error(columns.ALLOCATED_MONEY, "is positive. What is frozen is negative")
        return money
    if (settlement := row.number(columns.NET_SETTLEMENT)) is None:
        return None
    shortfall = -shares.exec_allocated - (shares.held - shares.locked)
    if shortfall > 0 and not security.pre_close:
        raise row.error(columns.INSTRUMENT, "has no PreClosePrice to value the shortfall. Add it")
    maintenance = row.number(columns.NET_MAINTENANCE) or 0
    return exercise_allocation(shortfall, security.pre_close, settlement, maintenance)


def position_direction(row: Row, column: Column) -> int:
    if fold(row.heading(column)).startswith(("posi", "持仓")) and code(row.verbatim(column)) == "1":
        raise row.error(column, "means a net position. Write 2 (long) or 3 (short)")
    return row.need(column, row.choice(column, _DIRECTIONS, "long or short"))


def _position_hedge(row: Row, column: Column) -> int:
    if (hedge := hedge_flag(row, column)) == MARKET_MAKER:
        raise row.error(column, "is not supported. Write 1, 2 or 3")
    return hedge or Hedge.SPECULATION


def _settlement_price(row: Row, instrument: Instrument) -> int:
    """A position's settlement price, which its instrument takes too if it has none."""
    listed = instrument.pre_settlement if instrument.HasField("pre_settlement") else None
    prices = [row.number(columns.HELD_AT), listed, row.number(columns.DETAIL_PRICE)]
    # A worthless option settles at 0. For a future, 0 stands for no price.
    is_option = instrument.kind == Instrument.OPTION
    price = next((each for each in prices if each or (each == 0 and is_option)), None)
    if price is None:
        raise row.error(
            columns.HELD_AT,
            f"is missing, and no table gives it for {instrument.id}. Add it to either",
        )
    if not instrument.pre_settlement:
        instrument.pre_settlement = price
    return price


def _lots(row: Row, position: PrePosition) -> PreLots:
    trade = code(row.verbatim(columns.TRADE_ID))
    return PreLots(
        volume=position.volume,
        open_price=position.open_price,
        open_date=row.date(columns.OPEN_DATE) or 0,
        # Another system's ID may be any text, and is then not kept.
        trade_id=int(trade) if re.fullmatch(r"[0-9]{1,18}", trade) else 0,
    )


def _add_detail(position: PrePosition, more: PrePosition, row: Row, first: Row) -> None:
    if not more.lots and columns.POSITION_DATE not in row.header.places:
        raise row.error(
            columns.INSTRUMENT,
            f"is held the same way on line {first.line}. Add the rows up, or add a column TradeID",
        )
    if position.price != more.price:
        raise row.error(columns.INSTRUMENT, f"has another settlement price on line {first.line}")
    volume = position.volume + more.volume
    if volume > MAX_VOLUME:
        raise row.error(columns.POSITION, f"takes the position above {MAX_VOLUME:,} lots")
    cost = position.open_price * position.volume + more.open_price * more.volume
    position.volume, position.open_price = volume, (cost + volume // 2) // volume
    position.lots.extend(more.lots)


def one_side_a_row(table: Table) -> Table:
    """A table that has long and short in two columns, as one of positions. Others stay."""
    if table.layout is not layouts.TWO_SIDED_POSITIONS:
        return table
    rows: list[Row] = []
    for side, (lots, price) in _SIDES.items():
        names: dict[Column, Column] = {lots: columns.POSITION, price: columns.OPEN_PRICE}
        header = dataclasses.replace(
            table.header,
            places=_renamed(table.header.places, names),
            units=_renamed(table.header.units, names),
        )
        rows += (
            Row(header, row.line, {**_renamed(row.cells, names), columns.DIRECTION: side})
            for row in table.rows
            if row.number(lots)
        )
    rows.sort(key=lambda row: row.line)
    return dataclasses.replace(table, layout=layouts.POSITIONS, rows=rows)


def _renamed(by_column: Mapping[Column, T], names: Mapping[Column, Column]) -> dict[Column, T]:
    return {names.get(column, column): value for column, value in by_column.items()}
