"""One instrument's terms, gathered from all the rows that name it."""

import re
from collections.abc import Iterable

from ydops.backoffice.tables import columns
from ydops.backoffice.tables.cells import code
from ydops.backoffice.tables.columns import Column, NumberColumn, fold
from ydops.backoffice.tables.names import exchange_code
from ydops.backoffice.tables.rows import Header, Row
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import Instrument

MAX_ID_BYTES = 31

FUTURE, OPTION, SPREAD, UNDERLYING = "future", "option", "spread", "underlying"
KINDS = {
    FUTURE: Instrument.FUTURE,
    OPTION: Instrument.OPTION,
    SPREAD: Instrument.SPREAD,
    UNDERLYING: Instrument.UNDERLYING,
}
OPTION_ID = re.compile(r"(?P<series>[A-Za-z]+\d{3,4})-?(?P<type>[CP])-?(?P<strike>\d{1,9})")

# CTP's codes, and the words that people type for them.
_CLASSES = {
    FUTURE: ("1", "future", "futures", "期货"),
    OPTION: ("2", "6", "option", "options", "期权", "期货期权", "现货期权"),
    SPREAD: ("3", "spread", "combination", "组合"),
    UNDERLYING: ("underlying", "index", "i", "etf", "指数", "标的"),
    "spot contract": ("4", "spot", "即期"),
    "EFP contract": ("5", "efp", "期转现"),
    "TAS contract": ("7", "tas"),
}
_CLASS_OF = {each: name for name, codes in _CLASSES.items() for each in codes}
_INDEXES = {"IO": "000300", "MO": "000852", "HO": "000016"}
_SPREAD_ID = re.compile(r"(?:[A-Z]+ )?([\w-]+(?:&[\w-]+)+)")
_DESCRIPTIONS = (
    *columns.TEXT_FIELDS.values(),
    *(columns.PRODUCT_CLASS, columns.UNDERLYING, columns.OPTIONS_TYPE, columns.EXERCISE_STYLE),
    *(columns.EXPIRE_DATE, columns.SINGLE_SIDE),
)
_RANGES = (
    (columns.LOWER_LIMIT, columns.UPPER_LIMIT),
    (columns.MIN_LIMIT_VOLUME, columns.MAX_LIMIT_VOLUME),
    (columns.MIN_MARKET_VOLUME, columns.MAX_MARKET_VOLUME),
)
_PRICES = (columns.PRE_SETTLEMENT, columns.PRE_CLOSE, columns.UPPER_LIMIT, columns.LOWER_LIMIT)
# CTP fills these with anything where they mean nothing.
_MEANINGLESS: dict[str, set[Column]] = {
    FUTURE: {columns.STRIKE, columns.UNDERLYING_MULTIPLY},
    SPREAD: {*columns.TERMS, *columns.RATES} - {*columns.ORDER_TERMS[1:], *_PRICES},
}


def instrument_id(row: Row) -> str:
    if row.text(columns.INSTRUMENT) is None:
        raise row.error(columns.INSTRUMENT, "names no instrument. Fill it in, or delete the row")
    return row.key(columns.INSTRUMENT, MAX_ID_BYTES)


def has_product_ids(header: Header) -> bool:
    """True if the table gives products by their IDs. Under 品种, an option has its future's."""
    place = header.places.get(columns.PRODUCT)
    return place is not None and fold(header.headings[place]) in columns.PRODUCT_ID.headings


def is_spread(name: str) -> bool:
    return _SPREAD_ID.fullmatch(name) is not None


def check_ranges(row: Row) -> None:
    for low, high in _RANGES:
        if low in row.cells:
            _check_range(low, row, row.number(low), high, row, row.number(high))


def _check_range(
    low: Column, low_row: Row, least: int | None, high: Column, high_row: Row, most: int | None
) -> None:
    if least is not None and most is not None and least > most:
        other = high.name if high_row is low_row else high_row.where(high)
        raise low_row.error(
            low, f"is above {high_row.verbatim(high)} ({other}). Correct one of the two"
        )


class Terms:
    """An instrument's values with the row behind each, so that a conflict can name both files."""

    def __init__(self, name: str, origin: Row | Instrument, kind: str | None = None) -> None:
        """`origin` is the row that defines it, or the instrument as it was carried over."""
        self.id = name
        self.origin = origin
        self.carried = origin if isinstance(origin, Instrument) else Instrument()
        self.rows: dict[Column, Row] = {}
        self.numbers: dict[NumberColumn, int] = {}
        self.underlying = ""
        self.title = ""
        self._kind = kind
        self._settled: set[Column] = set()

    def describe(self, row: Row) -> None:
        for column in _DESCRIPTIONS:
            is_given = column in row.cells and row.text(column) is not None
            if is_given and (column is not columns.PRODUCT or has_product_ids(row.header)):
                self.rows[column] = row

    def take(self, row: Row, wanted: Iterable[NumberColumn], overrides: bool = True) -> None:
        """Takes a row's numbers. Without `overrides` they replace only earlier defaults."""
        kind = self.kind
        for column in wanted:
            if column in _MEANINGLESS.get(kind, ()) or not (column.rate or column in row.cells):
                continue
            is_signed = kind == SPREAD and column in _PRICES
            value = row.signed(column) if is_signed else row.number(column)
            if value is not None and (overrides or column not in self._settled):
                if overrides:
                    self._settled.add(column)
                self.rows[column], self.numbers[column] = row, value

    def text(self, column: Column) -> str | None:
        return self.rows[column].text(column) if column in self.rows else None

    def has(self, *wanted: Column) -> bool:
        return any(column in self.rows for column in wanted)

    @property
    def kind(self) -> str:
        """Future, option, spread or underlying. Its first use fixes it, so `describe` first."""
        if self._kind is None:
            self._kind = self._classify()
        return self._kind

    def _classify(self) -> str:
        if self.carried.id:
            return next(name for name, kind in KINDS.items() if kind == self.carried.kind)
        if text := self.text(columns.PRODUCT_CLASS):
            return _CLASS_OF.get(code(text), f"class {text[:20]!r} contract")
        if is_spread(self.id):
            return SPREAD
        has_type = code(self.text(columns.OPTIONS_TYPE) or "0") != "0"
        return OPTION if has_type or OPTION_ID.fullmatch(self.id) else FUTURE

    @property
    def product(self) -> str:
        if row := self.rows.get(columns.PRODUCT):
            return row.identifier(columns.PRODUCT, MAX_ID_BYTES)
        if self.carried.product:
            return self.carried.product
        if self.kind == SPREAD:
            return re.sub(r"\d", "", self.id)
        letters = re.split(r"\d", self.id)[0]
        if self.kind == OPTION and letters not in _INDEXES:
            return f"{letters or 'ETF'}_{'o' if letters else 'O'}"
        return letters or self.id

    @property
    def exchange(self) -> str:
        if self.carried.exchange and not self.has(columns.EXCHANGE):
            return self.carried.exchange
        row = self.required(columns.EXCHANGE)
        return exchange_code(row.identifier(columns.EXCHANGE, MAX_ID_BYTES))

    @property
    def legs(self) -> list[str]:
        match = _SPREAD_ID.fullmatch(self.id)
        return match[1].split("&") if match else []

    def underlyings(self) -> list[str]:
        """The names that an option's underlying may have. For CFFEX, CTP names the series."""
        match = OPTION_ID.fullmatch(self.id)
        if match and not self.has(columns.UNDERLYING):
            named = match["series"]
        else:
            named = self.required(columns.UNDERLYING).identifier(columns.UNDERLYING, MAX_ID_BYTES)
        index = _INDEXES.get(self.product) if self.exchange == "CFFEX" else None
        return [named, index] if index else [named]

    def required(self, column: Column) -> Row:
        if column not in self.rows:
            where = self.origin.where(column) if isinstance(self.origin, Row) else column.name
            raise SetupError(f"{where}: no file gives this for the {self.kind} {self.id}. Add it.")
        return self.rows[column]

    def check_ranges(self) -> None:
        for low, high in _RANGES:
            if low in self.numbers and high in self.numbers:
                least, most = self.numbers[low], self.numbers[high]
                _check_range(low, self.rows[low], least, high, self.rows[high], most)
