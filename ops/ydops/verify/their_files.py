"""Reading another system's files for `ydctl reconcile`. Each is recognised by its content.

Tables go through the table reader. CTP's text statement and CFMMC's files are cut into the same
rows, so that all cells are read alike.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ydops.backoffice.tables import columns as c
from ydops.backoffice.tables import layouts
from ydops.backoffice.tables.cells import date_order
from ydops.backoffice.tables.columns import Column, NumberColumn
from ydops.backoffice.tables.files import as_lines, as_text, is_workbook, read_bytes
from ydops.backoffice.tables.headings import NumberedRow, check_start, find_start
from ydops.backoffice.tables.layouts import Layout
from ydops.backoffice.tables.reader import Table, read_table
from ydops.backoffice.tables.rows import Header, Row
from ydproto.display import yuan
from ydproto.errors import SetupError


def _money(headings: str) -> NumberColumn:
    return NumberColumn(c.PRE_BALANCE.quantity, headings)


def _spelt(column: Column) -> str:
    return " ".join(column.spellings)


DAY = Column("TradingDay 交易日 交易日期 结算日期 日期")
OFFSET = Column("OffsetFlag Offset OpenClose 开平 开平标志 开平仓")
TRADE_ID = Column(f"{_spelt(c.TRADE_ID)} TradeNo 成交单号 成交流水号")
TRADE_TIME = Column("TradeTime 成交时间")
PLAINLY_TRADED = Column("TradePrice FillPrice 成交价 成交价格")
TRADE_PRICE = NumberColumn(
    replace(c.LAST.quantity, zero_is_absent=False), f"{_spelt(PLAINLY_TRADED)} Price 价格"
)
TRADE_LOTS = NumberColumn(
    c.POSITION.quantity, "TradeVolume 成交量 成交手数 成交数量 Volume 手数 数量 Quantity Qty Lots"
)
CARRIED = NumberColumn(c.POSITION.quantity, "carried")
FEE = _money("Commission Fee Fees 手续费 交易手续费")
ORDER_STATUS = Column("OrderStatus status 报单状态 委托状态 挂单状态")

FIGURES = {
    "pre_balance": _money(f"{_spelt(c.PRE_BALANCE)} 期初结存 期初权益 期初余额 OpeningBalance"),
    "deposit": _money(_spelt(c.DEPOSIT)),
    "withdraw": _money(f"{_spelt(c.WITHDRAW)} Withdrawal"),
    "net_deposit": _money("NetDeposit 出入金 净入金 当日存取合计"),
    "close_profit": _money("CloseProfit 平仓盈亏"),
    "position_profit": _money("PositionProfit 持仓盯市盈亏 盯市盈亏 持仓盈亏"),
    "premium": _money("Premium CashIn 权利金收支 当日总权利金 权利金"),
    "premium_in": _money("PremiumReceived 权利金收入"),
    "premium_out": _money("PremiumPaid 权利金支出"),
    "exercise_profit": _money("ExerciseProfit 期权执行盈亏"),
    "commission": FEE,
    "balance": _money(
        "Balance 期末结存 当日结存 期末权益 客户权益 当日权益 "
        "账户权益 权益 账户余额 资金余额 余额 资金 Equity"
    ),
    "margin": _money("CurrMargin Margin 保证金占用 占用保证金 当前保证金总额 保证金"),
    "available": _money("Available 可用资金"),
    "margin_call": _money("MarginCall 应追加资金 追加保证金"),
}
"""The figures of an account's funds that can be compared."""

_WHOSE = c.ACCOUNT, c.TRADING_CODE, DAY
# A table of positions is also searched for a trade's columns, so that neither passes for the other.
_OF_LOTS = *_WHOSE, c.HEDGE, OFFSET, TRADE_ID, TRADE_TIME, PLAINLY_TRADED, FEE, CARRIED
_RATES = "保证金率 手续费率 费率 收益率 MarginRate MarginRatio FeeRate"

ORDERS = Layout("orders", (c.INSTRUMENT, ORDER_STATUS), has_amounts=True)
POSITIONS = Layout(
    "positions",
    required=(c.INSTRUMENT, c.DIRECTION, c.POSITION),
    optional=_OF_LOTS,
    ignored=f"{layouts.POSITIONS.ignored} {_RATES} InvestUnitID",
    has_amounts=True,
)
LOTS = replace(POSITIONS, required=(*POSITIONS.required, c.OPEN_PRICE))
TWO_SIDED = replace(POSITIONS, required=(c.INSTRUMENT,), one_of=(c.LONG_POSITION, c.SHORT_POSITION))
TRADES = Layout(
    "trades",
    required=(c.INSTRUMENT, c.DIRECTION, TRADE_PRICE, TRADE_LOTS),
    one_of=(OFFSET, TRADE_ID, TRADE_TIME, PLAINLY_TRADED),
    optional=(*_WHOSE, c.HEDGE, FEE),
    ignored=f"{_spelt(c.EXCHANGE)} {_spelt(c.CUSTOMER)} {_RATES} group 会员号",
    has_amounts=True,
)
FUNDS = Layout(
    "funds",
    required=(c.ACCOUNT,),
    one_of=(FIGURES["balance"], *FIGURES.values()),
    optional=(DAY, c.CURRENCY, c.INSTRUMENT),
    secret=True,  # it may be a table of accounts, with passwords
    ignored=f"{_spelt(c.CUSTOMER)} {_RATES} 风险率",
    has_amounts=True,
)
NAMES = layouts.TRADING_CODES, layouts.INVESTOR_ACCOUNTS
"""The tables that say which account another name stands for."""

_TABLES = LOTS, TRADES, POSITIONS, TWO_SIDED, FUNDS, *NAMES


@dataclass(frozen=True)
class Listing:
    """One table of trades, positions, funds or names, and how much it speaks for."""

    path: Path
    table: Table
    is_statement: bool = False
    """True if it is all that one account has, and says nothing of other accounts."""
    has_options: bool = True
    """False if its kind of file lists only futures."""
    heading: Row | None = None
    """A statement's account and day."""

    @property
    def kind(self) -> str:
        return "names" if self.table.layout in NAMES else self.table.layout.name


def read_listings(path: Path) -> list[Listing]:
    """The tables in a file. Raises SetupError if it is of no kind that can be reconciled."""
    if not is_workbook(content := read_bytes(path)):
        text = as_text(path, content).text
        if _CFMMC.match(text.lstrip()):
            return [_cfmmc(path, as_lines(path, text))]
        if _SUMMARY.search(text):
            return list(_statements(path, as_lines(path, text)))
    table = read_table(path, *_TABLES)
    where, headings = table.header.source, table.header.headings
    if not find_start([(0, headings)], [ORDERS]).missing and not table.has(TRADE_ID):
        raise SetupError(f"{where}: this is a table of orders. Give trades, positions or funds.")
    if table.layout.name == "positions" and table.has(OFFSET, TRADE_TIME, PLAINLY_TRADED):
        raise SetupError(
            f"{where}: this has columns of both trades and positions. A table of trades needs "
            "Price and Volume, and no OpenPrice. Add, rename or delete the column."
        )
    if table.layout is FUNDS and table.has(c.INSTRUMENT):
        raise SetupError(
            f"{where}: this names instruments, but has no Direction and Volume. "
            "Add or rename them, or check that this is the right file."
        )
    table.header.order = date_order({row.verbatim(DAY) for row in table.rows}) or table.header.order
    return [Listing(path, table)]


def _table(path: Path, layout: Layout, header: NumberedRow, body: Iterable[NumberedRow]) -> Table:
    start = find_start([header], [layout])
    check_start(str(path), start, (), [layout])
    shared = Header(str(path), start.headings, start.places, secret=False)
    rows = []
    for line, cells in body:
        if len(cells) != len(header[1]):
            raise SetupError(
                f"{path}, line {line}: the row has {len(cells)} cells, and not {len(header[1])}. "
                "Get the file again, as it may be cut short or changed."
            )
        rows.append(Row(shared, line, {column: cells[at] for column, at in start.places.items()}))
    return Table(layout, shared, rows, {})


# # CFMMC's files, which have no header

_CFMMC = re.compile(r"[0-9]{4}[-/]?[0-9]{1,2}[-/]?[0-9]{1,2}@")
_HOLDDATA = ["TradingDay", "AccountID", "InstrumentID", "Direction", "HedgeFlag", "Position"]
_HOLDDATA_START = re.compile(r"[^@]*@[^@]*@[^@]*@[BS]@[SHA]@[0-9]+(\.0*)?@")
_CFMMC_HEDGES = {"S": "speculation", "H": "hedge", "A": "arbitrage"}
_CUSFUND = {
    0: "TradingDay",
    1: "AccountID",
    3: "Available",
    4: "MarginCall",
    6: "PreBalance",
    8: "Balance",
    15: "CurrencyID",
    20: "Premium",
}
_CUSFUND_START = re.compile(r"[^@]*@[^@]*(@-?[0-9.,]*%?){12}@[YN]?@")


def _cfmmc(path: Path, lines: Sequence[str]) -> Listing:
    filled = [(number, line.strip()) for number, line in enumerate(lines, 1) if line.strip()]
    body = [(number, line.split("@")) for number, line in filled]
    first, width = filled[0][1], len(body[0][1])
    if _HOLDDATA_START.match(first) and width >= 14:
        headings = _HOLDDATA + [""] * (width - len(_HOLDDATA))
        for _, cells in body:
            cells[4:5] = [_CFMMC_HEDGES.get(flag, flag) for flag in cells[4:5]]
        return Listing(path, _table(path, POSITIONS, (0, headings), body), has_options=False)
    if _CUSFUND_START.match(first) and width >= 16:
        headings = [_CUSFUND.get(place, "") for place in range(width)]
        return Listing(path, _table(path, FUNDS, (0, headings), body))
    raise SetupError(
        f"{path}, line {filled[0][0]}: of CFMMC's files, only cusfund and holddata can be read, "
        "and this is neither. Give trades as a table, or as CTP's statements."
    )


# # CTP's text statement

_SUMMARY = re.compile(r"^\s*期初结存[^:：\n]*[:：]", re.MULTILINE)
_TITLE = re.compile(r"\s*交易(结算单|核算单|结算月报)")
_CLIENT = re.compile(r"\s*客户号[^:：]*[:：]\s*(.*?)\s*(?:客户名称|$)")
_DATE = re.compile(r"\s*日期[^:：]*[:：]\s*(\S+)")
_FIGURE = re.compile(r"([一-鿿][一-鿿\s]*)[^:：一-鿿]*[:：]+\s*(\S+)")
_SECTION = re.compile(r"\s*([一-鿿]{4,5})(\s|$)")
_PARTS = {"手续费": ("行权手续费", "交割手续费"), "保证金占用": ("交割保证金",)}
"""The figures that a statement shows apart, and that count as one here."""
_ON_ONE_BASIS = "期初结存", "平仓盈亏", "持仓盯市盈亏", "期末结存"


def _statements(path: Path, lines: Sequence[str]) -> Iterator[Listing]:
    """The tables of each statement in a file. Several may have been joined."""
    starts = [number for number, line in enumerate(lines) if _TITLE.match(line)][1:]
    for first, end in zip([0, *starts], [*starts, len(lines)], strict=True):
        own = list(enumerate(lines[first:end], first + 1))
        heading, sections = _heading(path, own), _sections(own)
        held = (TWO_SIDED, "持仓汇总") if "持仓汇总" in sections else (POSITIONS, "持仓明细")
        tables = [_summary(path, own)]
        for layout, title in ((TRADES, "成交记录"), held):
            tables.append(_section(path, layout, sections.get(title, [])))
        yield from (Listing(path, table, is_statement=True, heading=heading) for table in tables)


def _heading(path: Path, lines: Sequence[tuple[int, str]]) -> Row:
    heading = Row(Header(str(path), [], {}, secret=False), lines[0][0], {})
    for number, line in lines:
        if _SUMMARY.match(line):
            break
        for column, pattern in ((c.ACCOUNT, _CLIENT), (DAY, _DATE)):
            if found := pattern.match(line):
                heading.cells[column], heading.line = found[1], number
    if re.fullmatch(r"\d{6}|\d{8}\D+\d{8}", heading.verbatim(DAY)):
        raise heading.error(DAY, "is more than one day. Give a daily statement")
    return heading


def _summary(path: Path, lines: Sequence[tuple[int, str]]) -> Table:
    figures: dict[str, str] = {}
    first = next((number for number, line in lines if _SUMMARY.match(line)), None)
    if first is None:
        raise SetupError(
            f"{path}, line {lines[0][0]}: this statement has no 资金状况. Get it again."
        )
    for _, line in lines[first - lines[0][0] :]:
        if not (found := _FIGURE.findall(line)) and line.strip():
            break
        figures |= {"".join(name.split()): value for name, value in found}
    if any("逐笔" in line for _, line in lines if _TITLE.match(line)):  # its equity is the same
        figures = {name: value for name, value in figures.items() if name not in _ON_ONE_BASIS}
    layout = replace(FUNDS, required=())
    table = _table(path, layout, (first, [*figures]), [(first, [*figures.values()])])
    _add_parts(table.rows[0], figures)
    return replace(table, layout=FUNDS)


def _add_parts(row: Row, figures: Mapping[str, str]) -> None:
    for column in (FIGURES["commission"], FIGURES["margin"]):
        if (total := row.number(column)) is not None:
            for name in _PARTS.get(row.heading(column), ()):
                part = _money(name)
                total += Row(row.header, row.line, {part: figures.get(name, "")}).number(part) or 0
            row.cells[column] = f"{yuan(total):f}"


def _sections(lines: Sequence[tuple[int, str]]) -> dict[str, list[NumberedRow]]:
    """The ruled rows under each title."""
    sections: dict[str, list[NumberedRow]] = {}
    rows: list[NumberedRow] = []
    for number, line in lines:
        if (text := line.strip()).startswith("|"):
            rows.append((number, [cell.strip() for cell in text.removesuffix("|").split("|")[1:]]))
        elif title := _SECTION.match(line):
            rows = sections.setdefault(title[1], [])
    return sections


def _section(path: Path, layout: Layout, rows: Sequence[NumberedRow]) -> Table:
    """One of a statement's tables. It is left out where it would have no rows."""
    if not rows:
        return Table(layout, Header(str(path), [], {}, secret=False), [], {})
    body = [
        (line, cells)
        for line, cells in rows[1:]
        if any(map(str.isdigit, "".join(cells))) and not re.match(r"共\s*\d+\s*条", cells[0])
    ]
    return _table(path, layout, rows[0], body)
