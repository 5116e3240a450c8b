"""`ydctl day close`. Each step asks the cluster whether it is done, so a repeat finishes it."""

import asyncio
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path

from ydbooks.reference.sessions import sessions_of
from ydcluster.config import Config
from ydops.backoffice import administration
from ydops.backoffice.administration import Refusal, ask, survey
from ydops.backoffice.day.archive import DayArchive
from ydops.backoffice.day.calendar import in_words
from ydops.backoffice.formats import yuan
from ydops.backoffice.tables.prices import read_settlement_prices
from ydops.backoffice.tables.rows import count
from ydproto.errors import ErrorNo, SetupError
from ydproto.generated.day_pb2 import Instrument
from ydproto.generated.request_pb2 import DAY_ENDED, DAY_OPEN, EndDay, Request
from ydserver.past.replay import Replay
from ydserver.trading.state import Day

WAIT_SECONDS = 30.0
FORCE_AFTER_SECONDS = 3.0

_OUTLIER_FACTOR = 10

Say = Callable[[str], None]


async def close_day(
    config: Config,
    days: DayArchive,
    say: Say,
    clock: datetime,
    prices_file: Path | None = None,
    force: bool = False,
    only: int | None = None,
    unchecked: bool = False,
) -> None:
    given = read_settlement_prices(prices_file) if prices_file else {}
    with days.locked():
        now = await survey(config)
        day = now.trading_day
        if only is not None and only != day:
            if only not in days.kept():
                raise SetupError(f"The trading day is {day}, not {only}. Nothing was changed.")
            return say(f"Day {only} is already closed, and {day} has opened. Nothing was changed.")
        replay = await days.follow(day, lambda replay: True)
        if has_real_seat(config) and only is None and now.stage == DAY_OPEN:
            _require_traded(replay.state.day, clock)
        prices = _usable(given, replay.state.day, prices_file)
        if days.has(replay) and now.stage == DAY_ENDED:
            say(f"Day {day} is already closed. Nothing was changed.")
        else:
            if now.stage != DAY_ENDED:
                if prices_file and not unchecked:
                    _check(prices, replay.state.day, prices_file)
                await _end(config, prices, force, say)
            await days.follow(day, lambda replay: replay.ended_at, replay)
            if now.stage != DAY_ENDED:
                _warn_of_unpriced(replay.state.day, prices, say)
            archive_day(days, replay, say)
            _warn_of_outliers(replay.state.day, prices, say)
    refs, settled = replay.state.day.catalog.refs, replay.state.day.settlement
    if differing := [name for name, price in prices.items() if settled.get(refs[name]) != price]:
        raise SetupError(
            f"Day {day} was settled earlier, at other prices than {prices_file} has, such as for "
            f"{differing[0]}. A settlement is final.\n"
            "Give ydctl day open the right balances and previous settlement prices."
        )
    return say("Next: ydctl day open")


def has_real_seat(config: Config) -> bool:
    return any(seat.kind != "simulated" for seat in config.seats)


def _require_traded(day: Day, clock: datetime) -> None:
    sessions = sessions_of(day.trading_day, day.catalog.instruments, day.facts)
    if clock < sessions.ends:
        how = "has not been traded yet" if clock < sessions.starts else "is still trading"
        raise SetupError(
            f"Day {day.trading_day} {how}: it ends at {in_words(sessions.ends)}. Nothing was "
            f"changed.\nRun this then, or close it now with --day {day.trading_day}."
        )


def archive_day(days: DayArchive, replay: Replay, say: Say) -> None:
    days.keep(replay)
    statements = count(len(replay.state.day.traders), "statement")
    path = days.path(replay.today.trading_day)
    say(f"Day {replay.today.trading_day} is closed. {statements} and its flow are in {path}")


def _usable(given: Mapping[str, int], day: Day, source: Path | None) -> dict[str, int]:
    prices = {name: price for name, price in given.items() if name in day.catalog.refs}
    if given and not prices:
        raise SetupError(
            f"{source} has no price for any instrument here; its first is {next(iter(given))}.\n"
            "Check that it is the right file. Nothing was changed."
        )
    return prices


def _check(prices: Mapping[str, int], day: Day, source: Path) -> None:
    """Refuses prices that have gaps or lie outside the limits, since a settlement is final."""
    by_id = {each.id: each for each in _with_positions(day)}
    faults = [fault for name in sorted(by_id) if (fault := _fault(by_id[name], prices.get(name)))]
    if faults:
        others = f" (the first of {len(faults)} faults)" if faults[1:] else ""
        raise SetupError(
            f"{source} {faults[0]}{others}. Nothing was changed.\n"
            "Correct it. With --unchecked its prices are taken, and last prices for the rest."
        )


def _fault(instrument: Instrument, price: int | None) -> str:
    if price is None:
        return f"has no price for {instrument.id}, which is held"
    if price < instrument.lower_limit or (
        instrument.HasField("upper_limit") and price > instrument.upper_limit
    ):
        return f"gives {instrument.id} the price {yuan(price):f}, outside the day's limits"
    return ""


def _with_positions(day: Day) -> list[Instrument]:
    return [
        position.instrument
        for trader in day.traders
        for position in trader.ledger.positions.values()
        if position.volume
    ]


async def _end(config: Config, prices: Mapping[str, int], force: bool, say: Say) -> None:
    answer = await ask(config, Request(close_day=True))
    say(f"New orders are refused. Cancels sent: {answer.cancelled}.")
    loop = asyncio.get_running_loop()
    deadline = loop.time() + (FORCE_AFTER_SECONDS if force else WAIT_SECONDS)
    while (left := deadline - loop.time()) > 0:
        now = await administration.survey_until(config, lambda now: not now.unanswered, left)
        # The primary still refuses while a trade that an order's report counts is on its way.
        try:
            if not now.unanswered:
                await ask(config, Request(end_day=EndDay(prices=prices)))
                return
        except Refusal as refusal:
            if refusal.error_no == ErrorNo.REPORT_NOT_BOOKED:
                break  # waiting cannot help
        await asyncio.sleep(administration.POLL_SECONDS)
    try:
        await ask(config, Request(end_day=EndDay(prices=prices, force=force)))
    except Refusal as refusal:
        if refusal.error_no == ErrorNo.REPORT_NOT_BOOKED:
            raise SetupError(
                "The day is not settled: a trade that the exchange reported is not booked. New "
                "orders stay refused.\nBook or dismiss what ydctl unbooked list shows, and run "
                "this again; --force settles without it."
            ) from None
        if refusal.error_no != ErrorNo.NOT_PROPER_TIME:
            raise
        waiting = (await survey(config)).unanswered
        raise SetupError(
            f"The day is not settled: the exchange has not answered {count(waiting, 'request')}, "
            "or still owes a trade. New orders stay refused.\nSee ydctl status and ydctl missing "
            "list, and run this again; --force settles without those answers."
        ) from None
    if force:
        say("Settled without every answer: check the statements against the exchange's records.")


def _warn_of_unpriced(day: Day, prices: Mapping[str, int], say: Say) -> None:
    catalog, needed = day.catalog, _with_positions(day)
    needed += [catalog.instruments[e.underlying] for e in needed if e.HasField("underlying")]
    if lacking := sorted({each.id for each in needed} - prices.keys()):
        say(
            f"No settlement price was given for {count(len(lacking), 'instrument')} behind "
            f"positions, such as {lacking[0]}: the last price, or else the previous settlement, "
            "stands in."
        )


def _warn_of_outliers(day: Day, prices: Mapping[str, int], say: Say) -> None:
    """Warns of a future that was settled at a last price far from its previous settlement.

    Without limit prices, any two accounts can make the last price, at which all are settled.
    """
    for name, instrument in sorted({each.id: each for each in _with_positions(day)}.items()):
        before, price = instrument.pre_settlement, day.settlement.get(instrument.ref)
        if name in prices or price is None or not before or instrument.kind != Instrument.FUTURE:
            continue
        if not before // _OUTLIER_FACTOR <= price <= before * _OUTLIER_FACTOR:
            say(
                f"{name} is settled at its last price of {yuan(price):f}, far from the previous "
                f"{yuan(before):f}. If that is wrong, give ydctl day open its PreSettlementPrice."
            )
