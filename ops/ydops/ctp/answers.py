"""A broker's answers to the queries for one seat, and the file that lets a run resume."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ydserver.seats.ctp.options import Settings
from ydserver.seats.ctp.records import Fields

MARGIN = "ReqQryInstrumentMarginRate"
FEE = "ReqQryInstrumentCommissionRate"
OPTION_FEE = "ReqQryOptionInstrCommRate"
ORDER_FEE = "ReqQryInstrumentOrderCommRate"

_FUTURE, _SPREAD, _OPTIONS = "1", "3", ("2", "6")
_SPECULATION = "1"


class RateQuery(NamedTuple):
    call: str
    investor: str
    instrument: str
    hedge: str = ""


class Holdings(NamedTuple):
    """One investor's rows of funds, of positions and of position details."""

    funds: list[Fields]
    positions: list[Fields]
    details: list[Fields]


@dataclass
class Answers:
    settings: Settings
    trading_day: int
    instruments: dict[str, Fields] = field(default_factory=dict)
    """Those that were chosen, by ID."""
    prices: list[Fields] = field(default_factory=list)
    holdings: dict[str, Holdings] = field(default_factory=dict)
    rates: dict[RateQuery, list[Fields]] = field(default_factory=dict)

    def rate_queries(self) -> list[list[RateQuery]]:
        """The queries, in groups. An answer that names a product serves for its whole group."""
        groups: dict[object, list[RateQuery]] = defaultdict(list)
        for investor, holdings in self.holdings.items():
            hedges = sorted({_SPECULATION, *(row["HedgeFlag"] for row in holdings.positions)})
            for name, row in self.instruments.items():
                if row["ProductClass"] in _OPTIONS:
                    series = investor, row["ProductID"], row["UnderlyingInstrID"]
                    groups[series].append(RateQuery(OPTION_FEE, investor, name))
                elif row["ProductClass"] == _FUTURE:
                    queries = [RateQuery(MARGIN, investor, name, hedge) for hedge in hedges]
                    queries.append(RateQuery(FEE, investor, name))
                    if row["ExchangeID"] == "CFFEX":
                        queries.append(RateQuery(ORDER_FEE, investor, name))
                    groups.update({query: [query] for query in queries})
        return list(groups.values())


def choose(
    listed: Sequence[Fields], products: Collection[str], held: Iterable[str]
) -> dict[str, Fields]:
    """The instruments of those products (all, if none is named), and what they and `held` need.

    That is each option's underlying, and each spread's legs. A spread whose legs are chosen comes
    with them.
    """
    rows = {it["InstrumentID"]: it for it in listed}
    kinds = (_FUTURE, _SPREAD, *_OPTIONS)
    rows = {name: it for name, it in rows.items() if it["ProductClass"] in kinds}
    names = {name for name, it in rows.items() if not products or it["ProductID"] in products}
    names |= rows.keys() & held
    names |= {leg for name in names for leg in _legs(name)} & rows.keys()
    options = [rows[name] for name in names if rows[name]["ProductClass"] in _OPTIONS]
    names |= {it["UnderlyingInstrID"] for it in options}
    names |= {name for name in rows if (legs := _legs(name)) and names.issuperset(legs)}
    return {name: it for name, it in rows.items() if name in names}


def _legs(instrument: str) -> list[str]:
    return instrument.rpartition(" ")[2].split("&") if "&" in instrument else []


class SavedRates:
    """The rates that an interrupted run has had, one line of JSON for each query."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows: dict[str, list[Fields]] = {}
        with suppress(FileNotFoundError), path.open("rb") as lines:
            for line in lines:
                with suppress(ValueError, TypeError):  # a line that was cut short is asked again
                    key, rows = json.loads(line)
                    self._rows[key] = rows

    def get(self, answers: Answers, query: RateQuery) -> list[Fields] | None:
        return self._rows.get(_key(answers, query))

    def add(self, answers: Answers, query: RateQuery, rows: list[Fields]) -> None:
        with self._path.open("a", encoding="ascii") as file:
            file.write("\n" + json.dumps([_key(answers, query), rows]))

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)


def _key(answers: Answers, query: RateQuery) -> str:
    return " ".join((str(answers.trading_day), answers.settings.options.broker_id, *query))
