"""Reads the exchanges' assignments: a table like the exercise section of CTP's statement."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ydbooks.money.exercise import MAX_ASSIGNMENTS
from ydops.backoffice.tables import columns
from ydops.backoffice.tables.cells import Quantity, code
from ydops.backoffice.tables.columns import Column, NumberColumn, fold
from ydops.backoffice.tables.files import as_text, is_workbook, read_bytes
from ydops.backoffice.tables.layouts import Layout
from ydops.backoffice.tables.names import check_spelling, hedge_flag, loose_spellings
from ydops.backoffice.tables.reader import Table, read_table
from ydops.backoffice.tables.rows import Row, Skip, Tally, count
from ydproto.enums import Hedge, PositionDate, PositionDirection
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.request_pb2 import Assignment, Assignments
from ydproto.units import MAX_PRICE, MAX_VOLUME, SCALE, to_float
from ydserver.trading.expiry import AssignmentCheck, why_no_assignments
from ydserver.trading.state import Day

_LOTS = NumberColumn(
    Quantity(1, MAX_VOLUME, exact=True),
    "VolumeExercised VolumeAssigned AssignedVolume ExercisedVolume Assigned Volume Lots Quantity "
    "行权数量 履约数量 指派数量 行权手数 履约手数 执行数量 手数 数量",
)
_SIDE = Column("BS Direction Side PositionDirection BuySell 买卖 方向 买卖方向 持仓方向")
_HEDGE = Column(f"{' '.join(columns.HEDGE.spellings)} SH")
_OUTCOME = Column("ExerciseAbandon Outcome Exercised Action Event 是否行权 行权放弃 行权类型")
_DATE = Column("Date TradingDay ExerciseDate 成交日期 交割日期 行权日期 发生日期 交易日 日期")
_STRIKE = NumberColumn(
    Quantity(SCALE, MAX_PRICE, zero_is_absent=True),
    "ExercisePrice ExPrice StrikePrice Strike Price 行权价格 行权价 执行价格 执行价",
)
ASSIGNMENTS = Layout(
    "assignments",
    required=(columns.ACCOUNT, columns.INSTRUMENT, _LOTS),
    optional=(_SIDE, _HEDGE, _OUTCOME, _DATE, _STRIKE),
    ignored="Exchange Product InvestUnit TradingCode AmountExercised ExercisePL ExerciseFee 交易所 "
    "品种 投资单元 交易编码 行权金额 行权盈亏 行权手续费",
    has_amounts=True,
)

_SIDES = {
    **dict.fromkeys(["0", "2", "b", "buy", "long", "买", "多", "买方"], PositionDirection.LONG),
    **dict.fromkeys(["1", "3", "s", "sell", "short", "卖", "空", "卖方"], PositionDirection.SHORT),
}
_CARRIED_OUT = "exercise exercised assigned assignment yes 是 行权 执行 履约 指派 期权执行 期权行权"
_GIVEN_UP = "abandon abandoned lapsed expired no 否 放弃 作废 失效 期权放弃 放弃行权"
_IS_ABANDONED = dict.fromkeys(_CARRIED_OUT.split(), False) | dict.fromkeys(_GIVEN_UP.split(), True)


def read_assignments(paths: Sequence[Path], day: Day) -> tuple[Assignments, list[str]]:
    """The rows of all the files, checked against the day's positions, and a note on each file.

    A file that is empty, or has only its headings, says that nobody is assigned.
    """
    if reason := why_no_assignments(day):
        raise SetupError(f"{paths[0]} cannot be used: {reason}.\nLeave out --assignments.")
    reader, notes = _Reader(day), []
    for path in {each.resolve(): each for each in paths}.values():
        before = len(reader.assignments.rows)
        rows, remarks = _read(path)
        tally = Tally().each(rows, reader.take)
        summary = tally.note(_in_words(reader.assignments.rows[before:]))
        notes.append(f"{path}: {'; '.join([summary, *remarks])}")
    return reader.assignments, notes


def _read(path: Path) -> tuple[list[Row], list[str]]:
    """A file's rows of data, and the remarks on how it was read."""
    content = read_bytes(path)
    if not is_workbook(content) and not as_text(path, content)[0].strip():
        return [], []
    table = read_table(path, ASSIGNMENTS)
    _check_unknown(table)
    return [row for row in table.rows if _is_data(row)], table.remarks


def _is_data(row: Row) -> bool:
    """False for CTP's second row of headings, and for the legend below its table."""
    has_cells = any(row.verbatim(column) for column in ASSIGNMENTS.columns)
    return has_cells and fold(row.verbatim(_LOTS)) not in _LOTS.headings


def _check_unknown(table: Table) -> None:
    """Refuses a column that seems to give the side or outcome, which would else be assumed."""
    for heading, cells in table.unknown.items():
        words = {code(cell) for cell in cells if not cell.isdigit()}
        for column, known, name in ((_SIDE, _SIDES, "B/S"), (_OUTCOME, _IS_ABANDONED, "Outcome")):
            if not table.has(column) and words & known.keys():
                raise SetupError(
                    f"{table.header.source}, column {heading}: it is not understood, but might "
                    f"say what a row means. Rename it to {name}, or delete it."
                )


def _in_words(rows: Sequence[Assignment]) -> str:
    def lots(direction: int) -> str:
        carried_out = (row for row in rows if row.direction == direction and not row.abandoned)
        return count(sum(row.volume for row in carried_out), "lot")

    if not rows:
        return "nobody is assigned"
    accounts = count(len({row.account for row in rows}), "account")
    lapsing = count(sum(row.volume for row in rows if row.abandoned), "lot")
    assigned, exercised = lots(PositionDirection.SHORT), lots(PositionDirection.LONG)
    return f"{assigned} assigned, {exercised} exercised and {lapsing} abandoned, in {accounts}"


def _ref(row: Row, column: Column, refs: Mapping[str, int], what: str) -> int:
    name = row.need(column, row.verbatim(column) or None)
    if name not in refs:
        check_spelling(row, column, loose_spellings(refs))
        raise row.error(column, f"is not {what} here. Correct it, or delete the row")
    return refs[name]


class _Reader:
    """Turns rows into assignments. Rows for the same position add up."""

    def __init__(self, day: Day) -> None:
        self.assignments = Assignments()
        self._day = day
        self._check = AssignmentCheck(day)

    def take(self, row: Row) -> None:
        if (date := row.date(_DATE)) not in (None, self._day.trading_day):
            advice = f"Give the file of {self._day.trading_day}, and not that of {date}"
            raise row.error(_DATE, f"is not the day that is being settled. {advice}")
        volume = row.need(_LOTS, row.number(_LOTS))
        if not volume:
            raise Skip("without lots")
        option = self._option(row)
        account = _ref(row, columns.ACCOUNT, self._day.account_refs, "an account")
        taken = Assignment(account=account, instrument=option.ref)
        taken.direction = row.choice(_SIDE, _SIDES, "buy or sell") or PositionDirection.SHORT
        taken.hedge, taken.volume = hedge_flag(row, _HEDGE) or self._only_hedge(row, taken), volume
        taken.abandoned = bool(row.choice(_OUTCOME, _IS_ABANDONED, "exercise or abandon"))
        where = f"{row.header.source}, line {row.line}"
        if fault := self._check.fault_of(taken):
            raise SetupError(f"{where}: the row {fault}.\nCorrect the row, or the positions.")
        if len(self.assignments.rows) >= MAX_ASSIGNMENTS:
            raise SetupError(
                f"{where}: a day has at most {MAX_ASSIGNMENTS:,} assignments.\n"
                "Add up each position's rows, and leave out those of lots that lapse."
            )
        self.assignments.rows.append(taken)

    def _option(self, row: Row) -> Instrument:
        catalog = self._day.catalog
        option = catalog.instruments[_ref(row, columns.INSTRUMENT, catalog.refs, "an instrument")]
        if option.kind == Instrument.OPTION and row.number(_STRIKE) not in (None, option.strike):
            strike = f"{to_float(option.strike):g}"
            raise row.error(_STRIKE, f"is not the strike of {option.id}, {strike}. Correct the row")
        return option

    def _only_hedge(self, row: Row, taken: Assignment) -> int:
        """The hedge flag of a row that gives none: the one under which the lots are held."""
        positions = self._day.traders[taken.account].ledger.listed
        direction = PositionDirection(taken.direction)
        held = {
            int(hedge)
            for hedge in Hedge
            for date in PositionDate
            if (it := positions.get((taken.instrument, date, direction, hedge))) and it.volume
        }
        if len(held) > 1:
            raise row.error(_HEDGE, "is missing, and the lots are held under several. Fill it in")
        return held.pop() if held else Hedge.SPECULATION
