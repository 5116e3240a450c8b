"""The comparison of the present day with each CTP broker's own answers, for `ydctl verify`."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ydcluster.config import Config, SeatConfig
from ydops.verify.comparison import (
    Difference,
    Fill,
    booked_fills,
    differences,
    position_differences,
    trade_differences,
)
from ydops.verify.exchange import is_placed
from ydproto.display import word, yuan
from ydproto.enums import Direction, Offset, OrderFlag, OrderStatus, OrderType
from ydproto.errors import SetupError
from ydproto.generated.seat_pb2 import SeatOrder
from ydproto.units import to_units
from ydserver.past.replay import Lots, Position, ReplayedDay, lots_of
from ydserver.seats.ctp import options, records
from ydserver.seats.ctp.memos import Memo
from ydserver.seats.ctp.options import Settings
from ydserver.seats.ctp.records import Fields
from ydserver.seats.ctp.terminal import CtpError, Terminal
from ydserver.trading.live import Order

MAX_LOGIN_SECONDS = 300
"""How long one login may last, and so how long it could keep a seat out."""

_AT_ONCE = 8
_ROUNDS = 3
_PAUSE_SECONDS = 1.0
_TOO_MANY_SESSIONS = 60
_QUERIES = "ReqQryInvestorPosition", "ReqQryTrade", "ReqQryOrder", "ReqQryExecOrder"
"""Orders come after trades, so that each trade's order is among them."""


@dataclass
class Outcome:
    orders: int = 0
    trades: int = 0
    problems: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)


class Answers(NamedTuple):
    """What a broker has answered for one seat's investors: the rows, by query."""

    settings: Settings
    trading_day: int
    rows: dict[str, list[Fields]]


def ctp_seats(config: Config) -> list[SeatConfig]:
    return [seat for seat in config.seats if seat.kind == "ctp"]


def accounts_by_investor(config: Config) -> dict[str, str]:
    """The account of each investor that has just one. It needs none of the seats' secrets."""
    accounts = defaultdict(set)
    for seat in ctp_seats(config):
        own = seat.options.get("investor_id") or seat.options.get("user_id")
        for account in seat.accounts:
            accounts[str(seat.options.get("investors", {}).get(account, own))].add(account)
    return {investor: names.pop() for investor, names in accounts.items() if len(names) == 1}


def against_brokers(
    seats: Sequence[SeatConfig],
    today: Callable[[], ReplayedDay],
    own_login: bool,
    memos: Mapping[str, bytes],
) -> Outcome:
    """Compares each seat. `today` gives the present day, as far as the flow has it by then.

    Either side may be a moment behind the other, so a seat that differs is asked again, and only
    a difference that stays the same counts.
    """
    outcome, earlier = Outcome(), dict[str, list[str]]()
    for rounds_left in reversed(range(_ROUNDS)):
        with ThreadPoolExecutor(1) as thread:  # the caller may have an event loop of its own
            answers = thread.submit(asyncio.run, _ask_all(seats, own_login, memos)).result()
        booked, again = today(), []
        for seat, answer in zip(seats, answers, strict=True):
            if isinstance(answer, str) or answer.trading_day != booked.trading_day:
                why = answer if isinstance(answer, str) else _other_day(answer, booked)
                outcome.unchecked.append(f"seat {seat.name} against its broker, since {why}")
                if earlier.get(seat.name):
                    outcome.problems += earlier[seat.name]
                continue
            comparison = SeatComparison(booked, answer)
            found, before = list(map(str, comparison.differences())), earlier.get(seat.name, [])
            if found and found != before and rounds_left:
                earlier[seat.name] = found
                again.append(seat)
            else:
                _conclude(outcome, seat.name, comparison, found, set(before))
        if not (seats := again):
            break
        time.sleep(_PAUSE_SECONDS)
    return outcome


def _other_day(answer: Answers, booked: ReplayedDay) -> str:
    return f"the broker's trading day is {answer.trading_day}, and ours {booked.trading_day}."


def _conclude(
    outcome: Outcome, seat: str, comparison: "SeatComparison", found: list[str], before: set[str]
) -> None:
    outcome.orders += len(comparison.orders)
    outcome.trades += len(comparison.trades)
    outcome.problems += (each for each in found if each in before)
    if moving := [each for each in found if each not in before]:
        outcome.unchecked.append(
            f"{len(moving)} figures of seat {seat}, which kept changing, such as: {moving[0]}. "
            "Run this again while nothing trades."
        )


# # Asking


def login_for(seat: SeatConfig, own_login: bool, now: float, memo: bytes = b"") -> Settings:
    """The login with which to ask. Raises SetupError if there is none that is safe.

    Under `single_session`, a login as the seat's own user succeeds just when the seat is between
    two sessions. It would then keep the next primary out.
    """
    given = dict(seat.options)
    if "verify_password_file" in given and given.get("verify_user_id") not in (
        None,
        given.get("user_id"),
    ):
        if "investors" not in given:
            given.setdefault("investor_id", given.get("user_id"))
        given["user_id"] = given.pop("verify_user_id")
        given["password_file"] = given.pop("verify_password_file")
        return options.read(replace(seat, options=given))
    settings = options.read(seat)
    with suppress(ValueError):  # the memo of another kind of seat
        if memo and Memo.parse(memo).bars(settings.secrets().saved_at):
            raise SetupError(
                "the broker has refused the seat's credentials, and more tries could lock the user "
                f"out. Put that right, and then save or touch {settings.options.password_file}."
            )
    is_needed = any(map(settings.is_in_hours, (now, now + MAX_LOGIN_SECONDS)))
    if settings.options.fence == "single_session" and is_needed and not own_login:
        raise SetupError(
            "its user may have only one session, which the seat needs. Set verify_user_id, or run "
            "this outside the seat's hours, or stop both servers and give --own-login."
        )
    return settings


async def _ask_all(
    seats: Sequence[SeatConfig], own_login: bool, memos: Mapping[str, bytes]
) -> list[Answers | str]:
    """Each seat's answers, or else why there are none."""
    room, refused = asyncio.Semaphore(_AT_ONCE), set[object]()
    turns = defaultdict[object, asyncio.Lock](asyncio.Lock)

    async def ask(seat: SeatConfig) -> Answers | str:
        user = seat.address, seat.options.get("verify_user_id", seat.options.get("user_id"))
        async with turns[user], room:
            if user in refused:  # a few more attempts would lock the user out
                return "the broker has just refused the same user."
            try:
                async with asyncio.timeout(MAX_LOGIN_SECONDS):
                    memo = memos.get(seat.name, b"")
                    return await _ask(login_for(seat, own_login, time.time(), memo))
            except TimeoutError:
                return f"its answers took over {MAX_LOGIN_SECONDS} s."
            except CtpError as error:
                refused.update([user] * (error.error in records.BAD_CREDENTIALS))
                is_taken = error.error == _TOO_MANY_SESSIONS
                return f"{error}." + " Another session has that user's place." * is_taken
            except (SetupError, OSError) as error:
                return " ".join(str(error).removesuffix(".").split()) + "."

    return await asyncio.gather(*map(ask, seats))


async def _ask(settings: Settings) -> Answers:
    rows: dict[str, list[Fields]] = {query: [] for query in _QUERIES}
    async with Terminal.logged_in(settings) as terminal:
        for investor in sorted(set(settings.investors.values())):
            for query, found in rows.items():
                found += await terminal.query(query, InvestorID=investor)
        return Answers(settings, int(terminal.login["TradingDay"]), rows)


# # Comparing


class _Terms(NamedTuple):
    """An order, as far as both sides know it alike. CTP changes close-today on most exchanges."""

    account: str
    instrument: str
    flag: int
    direction: int
    opens: bool
    price: int
    volume: int
    status: int
    traded: int

    def __str__(self) -> str:
        what = f"{word(Direction, self.direction)} {'open' if self.opens else 'close'}"
        price = f" at {yuan(self.price):f}" if self.price else ""
        return (
            f"{self.account}'s {word(OrderFlag, self.flag) if self.flag else what} {self.volume} "
            f"{self.instrument}{price} ({word(OrderStatus, self.status)}, {self.traded} traded)"
        )


class SeatComparison:
    """One seat's orders and trades, and its investors' positions, against the broker's answers."""

    def __init__(self, booked: ReplayedDay, answers: Answers) -> None:
        self._booked = booked
        self._settings = settings = answers.settings
        self._where = f"at the broker of seat {settings.seat}"
        self._rows = {
            query: [row for row in rows if settings.serves(row["ExchangeID"])]
            for query, rows in answers.rows.items()
        }
        exercises = map(records.exercise_as_order, self._rows["ReqQryExecOrder"])
        self._their_orders = {
            records.sys_id(settings.seat, row): row
            for row in (*self._rows["ReqQryOrder"], *exercises)
        }
        self.orders = [
            order
            for order in booked.orders.values()
            if order.seat == settings.seat and order.flag != OrderFlag.REQUEST_FOR_QUOTE
        ]
        self.trades = list(self._our_trades())

    def differences(self) -> Iterator[Difference]:
        yield from self._differing_orders()
        yield from self._differing_trades()
        yield from self._differing_positions()

    def _owner(self, investor: str) -> str:
        """The investor's account, or the investor itself if several accounts share it."""
        return self._settings.account_of(investor) or f"investor {investor}"

    def _owner_of(self, account: str) -> str:
        investor = self._settings.investors.get(account)
        return account if investor is None else self._owner(investor)

    def _differing_orders(self) -> Iterator[Difference]:
        placed = {it.sys_id: it for it in self.orders if it.sys_id > 0 and is_placed(it)}
        ours = {number: self._our_terms(order) for number, order in placed.items()}
        theirs = {}
        for number, row in self._their_orders.items():
            status = records.status_of(row)
            if status == OrderStatus.ACCEPTED and number in ours:
                status = OrderStatus.QUEUING  # as a takeover reports it
            if status not in (None, OrderStatus.ACCEPTED, OrderStatus.REJECTED):
                terms = records.order_of(row), status, row["VolumeTraded"]
                theirs[number] = _terms(self._owner(row["InvestorID"]), *terms)
                if number in placed and placed[number].local_id in self._booked.expired:
                    ours[number] = ours[number]._replace(status=theirs[number].status)
        ours = {number: it for number, it in ours.items() if it.status != OrderStatus.REJECTED}
        named = ({self._name(n, placed): it for n, it in side.items()} for side in (ours, theirs))
        return differences("order", next(named), next(named), self._where, "missing")

    def _name(self, sys_id: int, placed: dict[int, Order]) -> str:
        """An order's local ID, and its ID at the exchange, as far as it has them."""
        order, row = placed.get(sys_id), self._their_orders.get(sys_id)
        names = [str(order.local_id)] if order and not order.is_external else []
        if row and row["OrderSysID"].strip():
            names.append("({} {})".format(*records.exchange_key(row)))
        return " ".join(names) or f"#{sys_id}"

    def _our_terms(self, order: Order) -> _Terms:
        day = self._booked.day
        terms = SeatOrder(instrument=day.catalog.instruments[order.instrument].id, flag=order.flag)
        terms.direction, terms.offset, terms.type = order.direction, order.offset, order.type
        terms.price, terms.volume = order.price, order.volume
        owner = self._owner_of(day.traders[order.account].name)
        return _terms(owner, terms, order.status, order.traded + order.unbooked)

    def _our_trades(self) -> Iterator[Fill]:
        day, seat = self._booked.day, self._settings.seat
        for _, fill in booked_fills(self._booked, [seat]):
            yield fill._replace(account=self._owner_of(fill.account))
        for it in (each for each in self._booked.by_hand if each.order.seat == seat):
            owner = self._owner_of(day.traders[it.order.account].name)
            terms = (
                day.catalog.instruments[it.order.instrument].id,
                it.order.direction == Direction.BUY,
            )
            yield Fill(owner, *terms, it.trade.price, it.trade.volume, str(it.trade.trade_id))

    def _differing_trades(self) -> Iterator[Difference]:
        """Our trade IDs are hashes, so a trade is named by the broker's ID where that is known."""
        sys_ids = {records.exchange_key(row): n for n, row in self._their_orders.items()}
        theirs, ids = [], dict[str | None, str]()
        for row in self._rows["ReqQryTrade"]:
            hashed = records.trade_id(sys_ids.get(records.exchange_key(row), 0), row)
            name = ids[str(hashed)] = row["TradeID"].strip()
            terms = row["InstrumentID"], row["Direction"] == "0", to_units(row["Price"])
            fill = Fill(self._owner(row["InvestorID"]), *terms, row["Volume"], name)
            theirs.append(fill._replace(opens=row["OffsetFlag"] == "0"))
        ours = [fill._replace(id=ids.get(fill.id, fill.id)) for fill in self.trades]
        return trade_differences(ours, theirs, self._where, same_ids=True)

    def _differing_positions(self) -> Iterator[Difference]:
        catalog, settings = self._booked.day.catalog, self._settings
        ours: Lots = Counter()
        for position, volume in lots_of(self._booked.day, settings.investors).items():
            if settings.serves(catalog.instruments[catalog.refs[position.instrument]].exchange):
                ours[position._replace(account=self._owner_of(position.account))] += volume
        rows = records.positions_of(self._rows["ReqQryInvestorPosition"])
        theirs = {Position(self._owner(key[0]), *key[1:]): sum(lots) for key, lots in rows.items()}
        return position_differences(ours, theirs, self._where)


def _terms(account: str, order: SeatOrder, status: int, traded: int) -> _Terms:
    flag = OrderFlag.NORMAL if order.flag == OrderFlag.QUOTE_DERIVED else order.flag
    price = 0 if flag or order.type == OrderType.MARKET else order.price
    opens = order.offset in (Offset.OPEN, Offset.OPEN1_CLOSE2)
    terms = order.instrument, flag, order.direction, opens, price, order.volume
    return _Terms(account, *terms, status, traded)
