"""A broker's answers as the tables that `ydctl init` and `ydctl day open` read. No I/O."""

import csv
import io
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ydops.backoffice.tables.rows import count
from ydops.ctp.answers import MARGIN, OPTION_FEE, ORDER_FEE, Answers, Holdings
from ydproto.enums import Hedge
from ydproto.errors import SetupError
from ydserver.seats.ctp.records import Fields, hedge_of, price_of


def _ratios(*names: str) -> list[str]:
    return [f"{name}RatioBy{base}" for name in names for base in ("Money", "Volume")]


_MARGINS = [*_ratios("LongMargin", "ShortMargin"), "IsRelative"]
_FEES = _ratios("Open", "Close", "CloseToday", "Strike")
_FEES += ["OrderCommByVolume", "OrderActionCommByVolume"]
_PRICES = ["PreSettlementPrice", "PreClosePrice", "UpperLimitPrice", "LowerLimitPrice"]
FILES = {
    "instruments.csv": [
        *("InstrumentID", "ExchangeID", "InstrumentName", "ProductID", "ProductClass"),
        *("VolumeMultiple", "PriceTick", "ExpireDate", "DeliveryYear", "DeliveryMonth"),
        *("MinLimitOrderVolume", "MaxLimitOrderVolume"),
        *("MinMarketOrderVolume", "MaxMarketOrderVolume"),
        *("LongMarginRatio", "ShortMarginRatio", "MaxMarginSideAlgorithm"),
        *("UnderlyingInstrID", "OptionsType", "StrikePrice", "UnderlyingMultiple"),
    ],
    "prices.csv": ["InstrumentID", *_PRICES, "PreOpenInterest"],
    "margins.csv": ["account", "InstrumentID", "HedgeFlag", *_MARGINS],
    "fees.csv": ["account", "InstrumentID", *_FEES],
    "funds.csv": ["account", "PreBalance", "Deposit", "Withdraw"],
    "positions.csv": [
        *("account", "InstrumentID", "Direction", "HedgeFlag", "Position", "PreSettlementPrice"),
        *("OpenPrice", "OpenDate", "TradeID"),
    ],
}
"""Each file's columns."""

_EVERYBODY = "*"


class Table(NamedTuple):
    columns: list[str]
    rows: list[Fields]

    def csv(self) -> bytes:
        writer = csv.DictWriter(text := io.StringIO(), self.columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(self.rows)
        return text.getvalue().encode("utf-8-sig")


class Tables:
    """The files for all seats together, and notes on what they lack."""

    def __init__(self, seats: Sequence[Answers]) -> None:
        self.notes: list[str] = []
        self._seats = seats
        instruments = {name: row for it in seats for name, row in it.instruments.items()}
        prices = {row["InstrumentID"]: row for it in seats for row in it.prices}
        if unpriced := [name for name in instruments if name not in prices and "&" not in name]:
            self._note_lack("prices", unpriced)
        rows = {
            "instruments.csv": list(instruments.values()),
            "prices.csv": [prices[name] for name in instruments if name in prices],
            "margins.csv": self._rates(is_margin=True),
            "fees.csv": self._rates(is_margin=False),
        }
        self.files = {
            name: Table(FILES[name], [_without_absent(row) for row in its])
            for name, its in (rows | self._holdings()).items()
            if its or name == "positions.csv"  # an empty one says that nothing is held
        }

    def _rates(self, is_margin: bool) -> list[Fields]:
        """A row for each account, and one for everybody where all the accounts' rows agree."""
        found: dict[tuple[str, str], dict[str, Fields]] = defaultdict(dict)
        lacking = []
        for seat in self._seats:
            for query, rows in seat.rates.items():
                if (query.call == MARGIN) != is_margin:
                    continue
                if not rows:
                    lacking += [query.instrument] * (query.call != ORDER_FEE)
                    continue
                row = next((it for it in rows if it["InstrumentID"] == query.instrument), rows[0])
                name = query.instrument
                if query.call == OPTION_FEE and row["InstrumentID"] != name:
                    name = seat.instruments[name]["ProductID"]
                rates = {it: row[it] for it in (_MARGINS if is_margin else _FEES) if it in row}
                by_account = found[name, query.hedge if is_margin else ""]
                for account, investor in seat.settings.investors.items():
                    if investor == query.investor:
                        by_account[account] = by_account.get(account, {}) | rates
        if lacking:
            self._note_lack("margin rate" if is_margin else "fee rate", lacking)
        return [
            {"account": account, "InstrumentID": name, "HedgeFlag": hedge} | rates
            for (name, hedge), by_account in found.items()
            for account, rates in _with_everybody(by_account).items()
        ]

    def _holdings(self) -> dict[str, list[Fields]]:
        funds, positions, pooled = {}, [], []
        for seat in self._seats:
            for investor, holdings in seat.holdings.items():
                if not (account := seat.settings.account_of(investor)):
                    pooled.append(investor)
                    continue
                funds[account] = {"account": account} | _funds(seat, investor, holdings)
                positions += [{"account": account} | row for row in self._positions(seat, holdings)]
        if not pooled:
            return {"funds.csv": list(funds.values()), "positions.csv": positions}
        self.notes.append(
            f"Several accounts share investor {pooled[0]}, and the broker cannot say what each "
            "holds. So their funds are left out, and there is no table of positions."
        )
        return {"funds.csv": list(funds.values())}

    def _positions(self, seat: Answers, holdings: Holdings) -> Iterator[Fields]:
        """What was held in the morning. The seat books the day's trades from its replay."""
        volumes: Counter[tuple[str, bool, Hedge]] = Counter()
        prices, lots = {}, defaultdict(list)
        for row in holdings.positions:
            is_leg_or_single = "&" not in row["InstrumentID"]
            if row["YdPosition"] and is_leg_or_single and seat.settings.serves(row["ExchangeID"]):
                key = row["InstrumentID"], row["PosiDirection"] != "3", hedge_of(row)
                volumes[key] += row["YdPosition"]
                prices[key] = (
                    row["PreSettlementPrice"] if price_of(row["PreSettlementPrice"]) else ""
                )
        for row in holdings.details:
            volume = row["Volume"] + row["CloseVolume"]
            if volume and row["OpenDate"] < str(seat.trading_day):
                lot = {name: row[name] for name in ("OpenPrice", "OpenDate", "TradeID")}
                key = row["InstrumentID"], row["Direction"] == "0", hedge_of(row)
                lots[key].append(lot | {"Position": volume})
        for key, volume in volumes.items():
            instrument, is_long, hedge = key
            position = {"InstrumentID": instrument, "Direction": "long" if is_long else "short"}
            position |= {"HedgeFlag": str(int(hedge)), "PreSettlementPrice": prices[key]}
            if sum(lot["Position"] for lot in lots[key]) != volume:
                lots[key] = [{"Position": volume}]
                self.notes.append(
                    f"Seat {seat.settings.seat}: the details of {instrument} do not add up to its "
                    f"{count(volume, 'lot')}, so their opening dates and prices are left out."
                )
            yield from (position | lot for lot in lots[key])

    def _note_lack(self, what: str, instruments: list[str]) -> None:
        self.notes.append(
            f"The broker gives no {what} for {count(len(set(instruments)), 'instrument')}, "
            f"such as {instruments[0]}."
        )


def _with_everybody(by_account: dict[str, Fields]) -> dict[str, Fields]:
    first, *others = by_account.values()
    return {_EVERYBODY: first} | by_account if all(it == first for it in others) else by_account


def _without_absent(row: Fields) -> Fields:
    """The row without the largest double, which is how CTP says that there is no value."""
    return {
        name: value
        for name, value in row.items()
        if not isinstance(value, float) or abs(value) < 1e300
    }


def _funds(seat: Answers, investor: str, holdings: Holdings) -> Fields:
    row = next((it for it in holdings.funds if it["CurrencyID"] in ("CNY", "")), None)
    if row is None:
        raise SetupError(
            f"Seat {seat.settings.seat}: the broker gives no funds in CNY for investor {investor}."
            "\nCheck investor_id, and run this again once the broker has started the day."
        )
    # A seat that follows the broker's funds books all of the day's transfers itself.
    names = ["PreBalance"] if seat.settings.options.follow_funds else FILES["funds.csv"][1:]
    return {name: row[name] for name in names}
