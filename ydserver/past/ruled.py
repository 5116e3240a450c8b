"""Text in CTP's style: tables ruled with `|` and `-`, aligned for a font of fixed width."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

from rich.cells import cell_len

from ydproto.display import money, yuan

MAX_TEXT = 200
"""The most characters that are shown of a name or a note."""

Side = Literal["<", "^", ">"]


class Column(NamedTuple):
    chinese: str
    english: str
    width: int
    """The least width. A longer cell widens the whole column."""
    side: Side = ">"
    holds: Literal["text", "price", "lots", "money"] = "text"
    """Lots and money are added up in the last row."""


Cell = str | int
"""Text, or else a number of what the column holds."""


def amount(units: int) -> str:
    return money(units).replace(",", "")


def price(units: int) -> str:
    """With three decimals, or as many more as it has."""
    whole, _, decimals = f"{yuan(units):f}".partition(".")
    return f"{whole}.{decimals:0<3}"


def plain(text: str) -> str:
    """A user's text as one short line, which cannot end a cell or move the cursor."""
    if not text.isprintable():
        text = "".join(each if each.isprintable() else " " for each in text[:MAX_TEXT])
    return text[:MAX_TEXT].replace("|", "｜")


def padded(text: str, width: int, side: Side) -> str:
    spare = max(width - width_of(text), 0)
    before = 0 if side == "<" else spare if side == ">" else spare // 2
    return f"{' ' * before}{text}{' ' * (spare - before)}"


def width_of(text: str) -> int:
    """The columns that the text takes. A Chinese character takes two."""
    return len(text) if text.isascii() else _wide_width(text)


_wide_width = lru_cache(maxsize=4096)(cell_len)
_WRITTEN: dict[str, Callable[[int], str]] = {"price": price, "lots": str, "money": amount}


def table(
    title: str, columns: Sequence[Column], rows: Sequence[Sequence[Cell]], *legend: str
) -> Iterator[str]:
    """The lines of a table, with a last row of totals. A table without rows has no lines."""
    if not rows:
        return
    totals: list[Cell] = [
        sum(cell for cell in cells if isinstance(cell, int))
        if it.holds in ("lots", "money")
        else ""
        for it, cells in zip(columns, zip(*rows, strict=True), strict=True)
    ]
    totals[0] = f"共{len(rows):4}条"
    *body, last = texts = [_texts(columns, row) for row in (*rows, totals)]
    widths = [
        max(it.width, *map(width_of, (it.chinese, it.english, *cells)))
        for it, cells in zip(columns, zip(*texts, strict=True), strict=True)
    ]
    sides = [it.side for it in columns]
    rule = "-" * (sum(widths) + len(widths) + 1) + "\n"
    yield from ("\n", padded(title, len(rule) - 1, "^").rstrip() + "\n", rule)
    for headings in zip(*(it[:2] for it in columns), strict=True):
        yield _line(headings, widths, ["^"] * len(columns))
    yield rule
    yield from (_line(row, widths, sides) for row in body)
    yield from (rule, _line(last, widths, ["<", *sides[1:]]), rule)
    yield from (f"{line}\n" for line in legend)


def _texts(columns: Sequence[Column], row: Sequence[Cell]) -> list[str]:
    return [
        plain(cell) if isinstance(cell, str) else _WRITTEN[column.holds](cell)
        for column, cell in zip(columns, row, strict=True)
    ]


def _line(cells: Sequence[str], widths: Sequence[int], sides: Sequence[Side]) -> str:
    return f"|{'|'.join(map(padded, cells, widths, sides))}|\n"
