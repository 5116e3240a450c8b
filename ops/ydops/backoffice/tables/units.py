"""The units that people write in a heading or beside a number, such as %, 万分之 and 元/手."""

import re
import unicodedata
from decimal import Decimal
from enum import Flag, auto
from typing import NamedTuple


class Measure(Flag):
    """What a unit measures."""

    SHARE = auto()
    YUAN = auto()
    YUAN_A_LOT = auto()
    PRICE = auto()
    """Yuan for a tonne or the like, or points."""
    COUNT = auto()
    MULTIPLE = auto()
    """A bare 万. It is refused for a rate, where it may as well mean a ten-thousandth."""


class Unit(NamedTuple):
    measure: Measure
    factor: Decimal
    spelling: str


_GOODS = ("吨", "克", "千克", "500千克", "桶", "立方米", "点", "股", "份")
_SPELLINGS = (
    (Measure.SHARE, "1", "按金额 bymoney ofturnover"),
    (Measure.SHARE, "1e-2", "% 百分之 百分比 percent pct"),
    (Measure.SHARE, "1e-3", "‰ 千分之 千分比 /千 /1000 permille"),
    (Measure.SHARE, "1e-4", "‱ %% 万分之 万分比 万分之几 万分之一 万分 /万 /10000 1/10000 bp bps"),
    (Measure.YUAN, "1", "元 元/笔 元/次 人民币 人民币元 yuan cny rmb ¥"),
    (Measure.YUAN, "1e3", "千元"),
    (Measure.YUAN, "1e4", "万元"),
    (Measure.YUAN, "1e6", "百万元"),
    (Measure.YUAN, "1e8", "亿元"),
    (Measure.YUAN_A_LOT, "1", "元/手 元/张 元每手 元一手 /手 每手 按手 按手数 byvolume /lot"),
    (Measure.YUAN_A_LOT, "1", "perlot yuan/lot cny/lot rmb/lot yuanperlot cnyperlot yuanalot"),
    (Measure.PRICE, "1", " ".join(["点 points", *(f"元/{each}" for each in _GOODS)])),
    (Measure.COUNT, "1", " ".join(["手 张 笔 次 lot lots", *_GOODS[:3], "股 份 shares"])),
    (Measure.COUNT, "1", " ".join(f"{each}/手" for each in _GOODS[:6])),
    (Measure.COUNT, "1e4", "万手 万股"),
    (Measure.MULTIPLE, "1e4", "万"),
    (Measure.MULTIPLE, "1e8", "亿"),
)
_UNITS = {
    spelling: Unit(measure, Decimal(factor), spelling)
    for measure, factor, spellings in _SPELLINGS
    for spelling in spellings.split()
}
_PREFIXES = {
    **{each: _UNITS[each] for each in ("百分之", "千分之", "万分之", "每手")},
    "万": _UNITS["万分之"],
    "千": _UNITS["千分之"],
}
_ANY = "|".join(map(re.escape, sorted(_UNITS, key=len, reverse=True)))
_HEADING = re.compile(rf"(.+?)[(\[【/,]?(?:单位:?)?({_ANY})[)\]】]?\*?")
_IN = re.compile(r"(?<=[\s(_])in[\s_]")
_TITLE = re.compile(rf"(?:单位|units?):((?:(?:{_ANY})[、,;]?)+)")
_AFTER = re.compile(r"(.*?[\d.)])([^\d.,)].*)")
_BEFORE = re.compile(rf"(?:按?成交金?额的?)?({'|'.join(_PREFIXES)})(.+?)(元?)")
_DIGITS = str.maketrans("零〇一二两三四五六七八九点", "001223456789.")
_TENS = re.compile(r"(\d?)十(\d?)")
_FREE = frozenset({"免", "免收", "免费", "不收", "free"})


def _plain(text: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", text)).casefold()


def in_heading(heading: str) -> tuple[str, Unit | None]:
    """A heading without the unit at its end, and that unit."""
    match = _HEADING.fullmatch(_plain(_IN.sub("", heading)))
    return (match[1], _UNITS[match[2]]) if match else (heading, None)


def alone(cell: str) -> Unit | None:
    """The unit that a cell holds with nothing else, as in a row of units below the header."""
    return _UNITS.get(_plain(cell).strip("()[]【】"))


def in_title(title: str) -> list[Unit]:
    """The units that the lines above the header give, as in "单位:手、万元"."""
    lists = _TITLE.findall(_plain(title))
    return [_UNITS[each] for found in lists for each in re.findall(_ANY, found)]


def in_cell(cell: str) -> tuple[str, Unit | None]:
    """A cell's number without its unit, and that unit."""
    plain = _plain(cell)
    if plain in _FREE:
        return "0", _UNITS["每手"]
    if (match := _BEFORE.fullmatch(plain)) and (not match[3] or match[1] == "每手"):
        number = match[2].translate(_DIGITS)
        return _TENS.sub(lambda ten: (ten[1] or "1") + (ten[2] or "0"), number), _PREFIXES[match[1]]
    if (match := _AFTER.fullmatch(plain)) and match[2] in _UNITS:
        return match[1], _UNITS[match[2]]
    return cell, None
