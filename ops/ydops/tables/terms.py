"""One instrument's terms, gathered from the rows that speak of it."""

import re
from collections.abc import Mapping

from ydops.tables import columns
from ydops.tables.columns import Column, NumberColumn
from ydops.tables.exchanges import USE_TODAY_POSITION, exchange_code
from ydops.tables.rows import Row
from ydproto.errors import SetupError
from ydproto.generated import day_pb2
from ydproto.units import MAX_MONEY, MAX_VOLUME, RATE_SCALE, SCALE

MAX_ID_BYTES = 31
MAX_NAME_LENGTH = 80

_RANGES = (
    (columns.LOWER_LIMIT, columns.UPPER_LIMIT),
    (columns.MIN_LIMIT_VOLUME, columns.MAX_LIMIT_VOLUME),
    (columns.MIN_MARKET_VOLUME, columns.MAX_MARKET_VOLUME),
)
_PRICES = (columns.TICK, columns.PRE_SETTLEMENT, columns.UPPER_LIMIT, columns.LOWER_LIMIT)
_DEFAULTS = {
    columns.MIN_LIMIT_VOLUME: 1,
    columns.MAX_LIMIT_VOLUME: MAX_VOLUME,
    columns.MIN_MARKET_VOLUME: 1,
    columns.MAX_MARKET_VOLUME: MAX_VOLUME,
}


def instrument_id(row: Row) -> str:
    if row.text(columns.INSTRUMENT) is None:
        raise row.error(columns.INSTRUMENT, "names no instrument. Fill it in, or delete the row")
    return row.key(columns.INSTRUMENT, MAX_ID_BYTES)


def check_ranges(row: Row) -> None:
    for low, high in _RANGES:
        if low in row.cells:
            _check_range(low, row, high, row)


def _check_range(low: NumberColumn, low_row: Row, high: NumberColumn, high_row: Row) -> None:
    least, most = low_row.number(low), high_row.number(high)
    if least is not None and most is not None and least > most:
        other = high.name if high_row is low_row else high_row.where(high)
        raise low_row.error(
            low, f"is above {high_row.verbatim(high)} ({other}). Correct one of the two"
        )


class Terms:
    """Keeps the row behind each value, so that a conflict between files can name both."""

    def __init__(self, instrument: str, defined_by: Row) -> None:
        self.id = instrument
        self._defined_by = defined_by
        self._rows: dict[Column, Row] = {}

    def describe(self, row: Row) -> None:
        for column in (*columns.TEXT_FIELDS.values(), columns.PRODUCT_CLASS):
            if row.text(column) is not None:
                self._rows[column] = row

    def take_numbers(self, row: Row) -> None:
        check_ranges(row)
        for column in row.cells:
            if isinstance(column, NumberColumn) and row.number(column) is not None:
                self._rows[column] = row

    def text(self, column: Column) -> str | None:
        return self._rows[column].text(column) if column in self._rows else None

    def number(self, column: NumberColumn) -> int | None:
        return self._rows[column].number(column) if column in self._rows else _DEFAULTS.get(column)

    def has(self, *wanted: Column) -> bool:
        return any(column in self._rows for column in wanted)

    @property
    def name(self) -> str:
        """Only ever shown, so it is made to fit one line instead of being refused."""
        words = " ".join((self.text(columns.NAME) or self.id).split())
        return "".join(filter(str.isprintable, words))[:MAX_NAME_LENGTH]

    @property
    def product(self) -> str:
        if row := self._rows.get(columns.PRODUCT):
            return row.identifier(columns.PRODUCT, MAX_ID_BYTES)
        return re.split(r"\d", self.id)[0] or self.id

    @property
    def exchange(self) -> str:
        row = self._required(columns.EXCHANGE)
        return exchange_code(row.identifier(columns.EXCHANGE, MAX_ID_BYTES))

    def instrument(self, ref: int, exchange_refs: Mapping[str, int]) -> day_pb2.Instrument:
        self._check()
        instrument = day_pb2.Instrument(
            ref=ref,
            id=self.id,
            name=self.name,
            product=self.product,
            exchange=self.exchange,
            exchange_ref=exchange_refs[self.exchange],
            use_today_position=self.exchange in USE_TODAY_POSITION,
        )
        for name, column in columns.NUMBER_FIELDS.items():
            if (value := self.number(column)) is not None:
                setattr(instrument, name, value)
        for name, (by_money, by_volume) in columns.RATE_FIELDS.items():
            rate = getattr(instrument, name)
            rate.by_money = self.number(by_money) or 0
            rate.by_volume = self.number(by_volume) or 0
            if name in columns.MARGIN_FIELDS and not self.has(by_money, by_volume):
                rate.by_money = RATE_SCALE
        return instrument

    def _required(self, column: Column) -> Row:
        if column not in self._rows:
            raise SetupError(
                f"{self._defined_by.where(column)}: no file gives this for {self.id}. "
                "Add it: every future needs ExchangeID, VolumeMultiple and PriceTick."
            )
        return self._rows[column]

    def _check(self) -> None:
        self._required(columns.TICK)
        multiple = self._required(columns.MULTIPLE).number(columns.MULTIPLE) or 0
        for low, high in _RANGES:
            if low in self._rows and high in self._rows:
                _check_range(low, self._rows[low], high, self._rows[high])
        for price in _PRICES:
            if (self.number(price) or 0) * multiple > MAX_MONEY:
                raise self._rows[price].error(
                    price,
                    f"times the multiple of {multiple:,} is above the limit of "
                    f"{MAX_MONEY // SCALE:,} yuan a lot. Correct one of the two",
                )
