"""What a scratch cluster trades, with which accounts, and the ticks that move its market."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random

import msgspec

from ydops.backoffice.tables.accounts import AccountRow
from ydops.backoffice.tables.loading import Inputs, made_up_accounts, read_inputs
from ydops.backoffice.tables.prices import read_ticks
from ydops.backoffice.tables.samples import sample_facts, sample_instruments
from ydops.lab.chaos.accounting import Tables
from ydproto.enums import Hedge
from ydproto.errors import SetupError
from ydproto.generated.day_pb2 import Fact, Instrument
from ydproto.units import SCALE, to_float

REGULARS, LOW_FUNDS = 4, 2
TRADERS = REGULARS + LOW_FUNDS
OPERATOR = TRADERS
SPARE_ACCOUNT = OPERATOR + 1
"""An account that the load leaves alone."""
ACCOUNTS = SPARE_ACCOUNT + 1
"""The count of accounts in one load. The numbers above are places among them."""

LOW_FUNDS_LOTS = 6
"""An account with low funds starts with the margin of this many lots."""

_BALANCE = 10**11
_PRIVATE_NETWORKS = ("127.0.0.0/8", "10.0.0.0/8")
_SAMPLES_TRADED = ("rb2505", "cu2505", "m2505", "m2509", "m2505-C-2900", "m2505-P-2900")
_SAMPLE_MOVING = "i2505"
_TICKS, _TICK_MS = 600, 100
_SWING, _STEP = 0.04, 0.006
"""The most that a made-up price is from the previous settlement, and moves in one tick."""


@dataclass(frozen=True)
class Market:
    inputs: Inputs
    """The start-of-day data, without accounts."""
    prices: dict[str, float]
    """The instruments that are traded, each with its first price."""
    moving: tuple[str, ...]
    """The instruments that have ticks. The accounts with low funds trade the first."""

    @property
    def tables(self) -> Tables:
        return Tables(self.inputs.instruments, self.inputs.facts)

    def for_cluster(self, folder: Path, loads: int, seed: int) -> Inputs:
        """The inputs for that many loads. If no ticks were given, some are written in `folder`."""
        ticks = self.inputs.ticks or [_write_ticks(folder, self.tables.by_id[self.moving[0]], seed)]
        rows = made_up_accounts(loads * ACCOUNTS, _BALANCE)
        accounts = [self._account(row, number % ACCOUNTS) for number, row in enumerate(rows)]
        return replace(self.inputs, accounts=accounts, accounts_are_made_up=True, ticks=ticks)

    def _account(self, row: AccountRow, place: int) -> AccountRow:
        if place == OPERATOR:
            return msgspec.structs.replace(row, is_admin=True, addresses=_PRIVATE_NETWORKS)
        if REGULARS <= place < TRADERS:
            lot = self.tables.margin((self.moving[0], True), self.prices[self.moving[0]])
            return msgspec.structs.replace(row, balance=round(LOW_FUNDS_LOTS * lot) * SCALE)
        return row


def samples() -> Market:
    inputs = Inputs(sample_instruments(), [], facts=sample_facts())
    traded = [it for it in inputs.instruments if it.id in (*_SAMPLES_TRADED, _SAMPLE_MOVING)]
    return Market(inputs, {it.id: to_float(it.pre_settlement) for it in traded}, (_SAMPLE_MOVING,))


def from_files(tables: Sequence[Path], ticks: Sequence[Path]) -> Market:
    """A market of the futures that have ticks, and one more future of each exchange."""
    inputs = read_inputs(tables, None, ticks)
    futures = {it.id: it for it in inputs.instruments if _can_be_traded(it)}
    prices: dict[str, float] = {}
    for row in (row for path in ticks for row in read_ticks(path)):
        if row.last and row.instrument in futures:
            prices.setdefault(row.instrument, to_float(row.last))
    if not (prices if ticks else futures):
        raise SetupError(
            f"No future {'with ticks ' * bool(ticks)}has a previous settlement price and a margin "
            "rate, and can be traded by single lots.\nAdd --instruments with tables that give them."
        )
    moving = tuple(prices)
    by_exchange = {it.exchange: it for it in sorted(futures.values(), key=_rules_that_apply)}
    for it in by_exchange.values():
        prices.setdefault(it.id, to_float(it.pre_settlement))
    facts = [fact for fact in inputs.facts if _is_for_other_hedges(fact)]
    left_out = len(inputs.facts) - len(facts)
    notes = [f"It trades {', '.join(prices)}, of {len(inputs.instruments):,} instruments."]
    if left_out:
        notes.append(f"{left_out:,} rates and rules beyond the instruments' own were left out.")
    inputs = replace(inputs, facts=facts, notes=notes)
    return Market(inputs, prices, moving or tuple(prices)[:1])


def _can_be_traded(it: Instrument) -> bool:
    has_margin = it.long_margin.by_money > 0 and it.short_margin.by_money > 0
    is_by_the_lot = max(it.min_limit_volume, it.min_market_volume) <= 1
    return it.kind == Instrument.FUTURE and it.pre_settlement > 0 and has_margin and is_by_the_lot


def _rules_that_apply(it: Instrument) -> tuple[bool, bool, bool]:
    """Ranks a future: the more rules apply to it, the better the test."""
    has_fee = bool(it.open_fee.by_money or it.open_fee.by_volume)
    return has_fee, it.close_today_fee != it.close_fee, it.HasField("upper_limit")


def _is_for_other_hedges(fact: Fact) -> bool:
    return fact.margin_rate.hedge > Hedge.SPECULATION or fact.fee_rate.hedge > Hedge.SPECULATION


def _write_ticks(folder: Path, instrument: Instrument, seed: int) -> Path:
    """Writes a random walk, which the exchange plays again and again."""
    rng, tick, path = Random(seed), to_float(instrument.tick), folder / "ticks.csv"
    centre = now = instrument.pre_settlement // instrument.tick
    swing, step = round(centre * _SWING), max(1, round(centre * _STEP))
    lines = [
        "InstrumentID,UpdateTime,UpdateMillisec,LastPrice,BidPrice1,AskPrice1,BidVolume1,AskVolume1"
    ]
    for number in range(_TICKS):
        now = min(max(now + rng.randint(-step, step), centre - swing), centre + swing)
        seconds, millis = divmod(number * _TICK_MS, 1000)
        prices = ",".join(f"{(now + away) * tick:.6f}" for away in (0, -1, 1))
        lines.append(f"{instrument.id},09:00:{seconds:02},{millis},{prices},5,5")
    path.write_text("\n".join([*lines, ""]), encoding="utf-8")
    return path
