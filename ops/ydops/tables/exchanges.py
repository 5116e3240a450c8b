"""Exchanges' names, numbers and position rules."""

import unicodedata
from collections.abc import Iterable

from ydops.tables.columns import fold
from ydproto.errors import SetupError

# An exchange's place here is its number, so new ones go at the end.
_KNOWN = {
    "SHFE": ("上期所", "上海期货交易所"),
    "DCE": ("大商所", "大连商品交易所"),
    "CZCE": ("郑商所", "郑州商品交易所"),
    "CFFEX": ("中金所", "中国金融期货交易所"),
    "INE": ("能源中心", "上期能源", "上海国际能源交易中心"),
    "GFEX": ("广期所", "广州期货交易所"),
    "SSE": ("上交所", "上海证券交易所"),
    "SZSE": ("深交所", "深圳证券交易所"),
}
_CODES = {fold(name): code for code, names in _KNOWN.items() for name in (code, *names)}

MAX_OTHER_EXCHANGES = 128 - len(_KNOWN)  # the number travels as a signed byte
USE_TODAY_POSITION = frozenset({"SHFE", "INE"})
STOCK_EXCHANGES = frozenset({"SSE", "SZSE"})


def exchange_code(name: str) -> str:
    return _CODES.get(fold(name)) or unicodedata.normalize("NFKC", name).upper()


def unfamiliar(codes: Iterable[str]) -> list[str]:
    return sorted(set(codes) - _KNOWN.keys())


def exchange_refs(codes: Iterable[str]) -> dict[str, int]:
    """Numbers that do not depend on the order of files or rows."""
    others = unfamiliar(codes)
    if len(others) > MAX_OTHER_EXCHANGES:
        raise SetupError(
            f"The tables name {len(others)} exchanges besides China's, such as {others[0]}; "
            f"the limit is {MAX_OTHER_EXCHANGES}. Check the ExchangeID column."
        )
    return {code: ref for ref, code in enumerate([*_KNOWN, *others])}
