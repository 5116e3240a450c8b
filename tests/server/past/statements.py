"""Reading a statement in CTP's layout, with none of the product's code."""

import re
import unicodedata
from decimal import Decimal

_TOTAL = re.compile(r"共 *(\d+)条")


def width(line):
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in line)


class Read:
    """A statement's summary by Chinese label, and each table's rows by Chinese heading."""

    def __init__(self, text):
        self.text, self.tables, self.totals, self.widths = text, {}, {}, {}
        summary = text.partition("资金状况")[2].partition("\n\n")[0].split("\n", 2)[2]
        pairs = re.findall(r"([一-鿿][一-鿿 ]*)[^：:]*[：:]+ *(\S+)", summary)
        self.figures = {name.replace(" ", ""): value for name, value in pairs}
        for block in text.split("\n\n"):
            title, *lines = block.strip("\n").split("\n")
            if ruled := [line for line in lines if line.startswith("|")]:
                headings, _, *rows, total = (
                    [c.strip() for c in it.split("|")[1:-1]] for it in ruled
                )
                name = title.split()[0]
                self.tables[name] = [dict(zip(headings, row, strict=True)) for row in rows]
                self.totals[name] = dict(zip(headings, total, strict=False))
                self.widths[name] = {width(it) for it in lines if it.startswith(("|", "--"))}

    def __getitem__(self, label):
        return Decimal(self.figures[label])

    def sum(self, table, heading):
        return sum(Decimal(row[heading] or 0) for row in self.tables.get(table, ()))

    def columns(self, table, *headings):
        return [tuple(row[heading] for heading in headings) for row in self.tables[table]]


def assert_adds_up(it):
    for name, rows in it.tables.items():
        assert len(it.widths[name]) == 1, name
        (_, first), *totals = it.totals[name].items()
        assert int(_TOTAL.fullmatch(first)[1]) == len(rows)
        for heading, total in totals:
            assert not total or Decimal(total) == it.sum(name, heading), (name, heading)
    gains = (
        "期初结存",
        "出入金",
        "平仓盈亏",
        "持仓盯市盈亏",
        "期权执行盈亏",
        "权利金收入",
        "交割收支",
    )
    costs = ("手续费", "行权手续费", "交割手续费", "权利金支出")
    assert it["期末结存"] == sum(map(it.__getitem__, gains)) - sum(map(it.__getitem__, costs))
    set_aside = it["保证金占用"] + it["交割保证金"] + it["行权冻结资金"]
    assert it["可用资金"] == it["客户权益"] - set_aside
    assert it["市值权益"] == it["客户权益"] + it["多头期权市值"] - it["空头期权市值"]
    from_rows = {
        "出入金": it.sum("出入金明细", "入金") - it.sum("出入金明细", "出金"),
        "平仓盈亏": it.sum("平仓明细", "平仓盈亏"),
        "持仓盯市盈亏": it.sum("持仓明细", "盯市盈亏"),
        "浮动盈亏": it.sum("持仓明细", "浮动盈亏"),
        "期权执行盈亏": it.sum("行权明细", "行权盈亏"),
        "行权手续费": it.sum("行权明细", "行权手续费"),
        "手续费": it.sum("成交记录", "手续费") + it.sum("其他费用", "手续费"),
        "保证金占用": it.sum("持仓汇总", "保证金占用") - it.sum("保证金优惠", "保证金优惠"),
        **{name: it.sum("交割明细", name) for name in ("交割收支", "交割手续费", "交割保证金")},
        **{name: it.sum("持仓汇总", name) for name in ("多头期权市值", "空头期权市值")},
    }
    assert {name: it[name] for name in from_rows} == from_rows
    assert it["权利金收入"] - it["权利金支出"] == it.sum("成交记录", "权利金收支")
