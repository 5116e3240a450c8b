"""The broker's books: its investors' orders, trades and private streams.

They change only in `apply`, which takes the audit log's events in order. So a restart rebuilds the
very same streams.
"""

import re
from collections import Counter, deque
from collections.abc import Iterable
from typing import Any, NamedTuple

from ydops.exchange import audit
from ydops.exchange.ctp.catalog import TWO_POSITIONS, Contract, contracts_of
from ydops.exchange.ctp.holdings import Holdings, Lot
from ydops.exchange.ctp.instructions import (
    CANCELS,
    EXERCISE,
    FOR_QUOTE,
    INSERTS,
    ORDER,
    QUOTE,
    TAG,
    Kind,
    legs_of,
    sides_of,
)
from ydops.exchange.ctp.setup import FILE, Setup
from ydops.exchange.ctp.wire import Callback, Fields, clock_text, error_of
from ydops.exchange.listing import Listing
from ydproto.enums import OrderFlag, OrderStatus, TradingStatus
from ydproto.errors import SetupError, describe

SEAT = "ctp-front"
"""The broker's one seat at the exchange."""

_CANCEL_COMES_FIRST = frozenset({"SHFE", "INE", "CFFEX"})
_TEXTS = {"a": "报单已提交", "3": "未成交", "1": "部分成交", "0": "全部成交", "5": "已撤单"}
_EXERCISE_STATES = {"a": "n", "3": "n", "5": "c"}
_PHASES = {
    TradingStatus.BEFORE_TRADING: "0",
    TradingStatus.NO_TRADING: "1",
    TradingStatus.CONTINUOUS: "2",
    TradingStatus.AUCTION: "3",
    TradingStatus.AUCTION_MATCH: "5",
    TradingStatus.CLOSED: "6",
}


class Entry(NamedTuple):
    """A message of a private stream, and when it was made by the monotonic clock."""

    at: int
    message: Callback
    subject: "Instruction | None" = None  # whose state it gives


class Account:
    """An investor's day."""

    def __init__(self, name: str, morning: Holdings) -> None:
        self.name = name
        self.morning = morning
        self.holdings = morning.copy()
        self.history: list[Entry] = []  # unlike the stream, it is never cleared
        self.transfers: list[tuple[int, float]] = []
        self.confirmed: Fields | None = None
        self.live: dict[Instruction, None] = {}


class Instruction:
    """An order, exercise, quote or request for quote that the broker has taken."""

    def __init__(self, kind: Kind, account: Account, contract: Contract, fields: Fields) -> None:
        self.kind = kind
        self.account = account
        self.contract = contract
        self.fields = fields  # as last reported. The dict is replaced, never changed
        self.state = "a"  # as an OrderStatus, whatever its kind
        self.sys_id = 0  # the exchange's own number for it
        self.exchange_id = ""  # its OrderSysID
        self.filled = 0
        self.cancelled_after = 0  # the lots that fill before the rest is reported as cancelled
        self.sides: list[Instruction] = []
        self.quote: Instruction | None = None

    @property
    def is_finished(self) -> bool:
        return self.state in "05"


class Pending(NamedTuple):
    """A request on its way to the exchange."""

    at: int
    line: audit.Ctp
    target: Instruction


class Broker:
    def __init__(self, setup: Setup, listings: Iterable[Listing]) -> None:
        self.setup = setup
        self.clock = 0  # monotonic, in ms
        self.logins = 0
        self.taken = 0  # instructions
        self._time = ""
        self._users_of = {
            investor: [name for name, user in setup.users.items() if investor in user.investors]
            for investor in setup.investors
        }
        self.contracts = contracts_of(listings, setup.instruments)
        mornings = {name: Holdings(it.balance) for name, it in setup.investors.items()}
        for name, investor in setup.investors.items():
            for it in investor.lots:
                if it.instrument not in self.contracts:
                    raise SetupError(
                        f"In {FILE}, investor {name} holds {it.instrument}, which the exchange "
                        "does not list.\nRemove those lots."
                    )
                lot = Lot(it.volume, it.price, it.price, it.open_date)
                mornings[name].carry(self.contracts[it.instrument], it.long, it.hedge, lot)
        self._start_day(setup.trading_day, mornings)

    def _start_day(self, trading_day: int, mornings: dict[str, Holdings]) -> None:
        self.day = str(trading_day)
        self.accounts = {name: Account(name, morning) for name, morning in mornings.items()}
        self.streams: dict[str, list[Entry]] = {user: [] for user in self.setup.users}
        self.public: list[Callback] = []
        self.marks: dict[str, float] = {}
        self.pending: deque[Pending] = deque()
        self._named: dict[tuple[object, ...], Instruction] = {}
        self._by_sys_id: dict[int, Instruction] = {}
        self._sides: deque[Instruction] = deque()  # of the quote that the exchange is entering
        self._counts: Counter[str] = Counter()
        self._announce(audit.Phase(TradingStatus.CONTINUOUS, 0, 0))

    def find(self, kind: Kind, names: Fields) -> Instruction | None:
        """The instruction that a cancel names, by either of its two keys."""
        if sys_id := names.get(kind.sys_id):
            found = self._named.get((kind, names.get("ExchangeID"), sys_id))
        else:
            found = self._named.get(_first_key(kind, names))
        return found if found and found.account.name == names.get("InvestorID") else None

    def apply(self, event: audit.Event) -> None:
        self._time = clock_text(event.time)
        match event:
            case audit.Ctp():
                self._note(event)
            case audit.Order(flag=OrderFlag.QUOTE_DERIVED) if _is_ours(event):
                self._answer(self._sides.popleft(), event)
            case audit.Order() if _is_ours(event):
                self._answer(self.pending.popleft().target, event)
            case audit.Quote() if event.seat == SEAT:
                self._answer_quote(self.pending.popleft().target, event)
            case audit.Cancel() if event.seat == SEAT:
                self._answer_cancel(event)
            case audit.Removal() | audit.Trigger() if order := self._by_sys_id.get(event.sys_id):
                if isinstance(event, audit.Removal):
                    self._cancel(order)
                elif event.status == OrderStatus.CANCELED:
                    self._cancel_the_rest(order, event.traded)
            case audit.Match():
                self.marks[event.instrument] = event.price
                for sys_id, buys in ((event.buy, True), (event.sell, False)):
                    if order := self._by_sys_id.get(sys_id):
                        self._fill(order, event, buys)
            case audit.Phase():
                self._announce(event)
            case audit.Day():
                self._open_day(event)

    def _open_day(self, day: audit.Day) -> None:
        self.contracts = contracts_of(day.instruments, self.setup.instruments)
        after = {name: it.holdings.next_day(self.contracts) for name, it in self.accounts.items()}
        self._start_day(day.trading_day, after)

    def _note(self, line: audit.Ctp) -> None:
        if line.call == "ReqUserLogin":
            self.logins = line.login
            return
        if line.call == "clear_streams":
            self.streams = {user: [] for user in self.streams}
            return
        account = self.accounts[line.data["InvestorID"]]
        if line.error_no:
            self._refuse(account, line, error_of(line.error_no))
        elif line.call in INSERTS:
            self._take(account, INSERTS[line.call], line)
        elif line.call in CANCELS:
            target = self.find(CANCELS[line.call], line.data)
            assert target
            self.pending.append(Pending(self.clock, line, target))
        elif line.call == "ReqSettlementInfoConfirm":
            account.confirmed = line.data | {"ConfirmDate": self.day, "ConfirmTime": self._time}
        elif line.call == "transfer":
            self._transfer(account, line.data["amount"], line.data["by_bank"])

    def _transfer(self, account: Account, amount: float, by_bank: bool) -> None:
        account.holdings.transfer(amount)
        account.transfers.append((self.clock, amount))
        if by_bank:
            way = "BankToFuture" if amount > 0 else "FutureToBank"
            notice = {"BrokerID": self.setup.broker_id, "AccountID": account.name}
            notice |= {"TradingDay": self.day, "TradeTime": self._time, "CurrencyID": "CNY"}
            figures = {"TradeAmount": abs(amount), "FutureSerial": self._next("transfer")}
            self._publish(account, Callback(f"OnRtnFrom{way}ByBank", notice | figures))

    def _refuse(self, account: Account, line: audit.Ctp, error: Fields) -> None:
        self._publish(account, Callback(line.call.replace("Req", "OnErrRtn", 1), line.data, error))

    def _take(self, account: Account, kind: Kind, line: audit.Ctp) -> None:
        session = {"FrontID": line.front_id, "SessionID": line.session_id}
        taken = self._new(account, kind, line.data | session)
        self.pending.append(Pending(self.clock, line, taken))
        for fields in sides_of(line.data) if kind is QUOTE else ():
            taken.sides.append(side := self._new(account, ORDER, fields | session))
            side.quote = taken

    def _new(self, account: Account, kind: Kind, asked: Fields) -> Instruction:
        self.taken += 1
        contract, number = self.contracts[asked["InstrumentID"]], self.taken
        fields = asked | {
            "ExchangeID": contract.exchange,
            "ExchangeInstID": contract.id,
            "TradingDay": self.day,
            "SettlementID": 1,
            "InsertDate": self.day,
            "InsertTime": self._time,
            "BusinessUnit": f"{self.setup.broker_id}xc6",
            "OrderSubmitStatus": "0",
            kind.sys_id: "",
            f"{kind.name}LocalID": f"{number:12}",
            f"Broker{kind.name}Seq": number,
        }
        if kind is ORDER:
            fields |= {"VolumeTraded": 0, "VolumeTotal": asked["VolumeTotalOriginal"]}
            if contract.exchange not in TWO_POSITIONS:
                fields["CombOffsetFlag"] = re.sub("[34]", "1", asked["CombOffsetFlag"])
        taken = Instruction(kind, account, contract, fields)
        self._named[_first_key(kind, fields)] = taken
        account.live[taken] = None
        self._report(taken, "a")
        return taken

    def _answer(self, order: Instruction, line: audit.Order) -> None:
        """Reports an order's arrival at the exchange. Its fills are the next events."""
        if line.error_no:
            self._reject(order, line.error_no)
            return
        named, exchange = self._accept(order, line.sys_id), order.contract.exchange
        is_cancelled = line.status == OrderStatus.CANCELED
        if order.kind is FOR_QUOTE:
            del order.account.live[order]
        elif is_cancelled and exchange in _CANCEL_COMES_FIRST:
            self._report(order, "5", line.traded, **named)
        elif is_cancelled or not line.traded or exchange == "DCE":
            self._report(order, "3", OrderSubmitStatus="3", **named)
            if is_cancelled:
                self._cancel_the_rest(order, line.traded)
        else:
            self._repeat(order)
            order.fields = order.fields | named

    def _answer_quote(self, quote: Instruction, line: audit.Quote) -> None:
        self._sides.extend(quote.sides)
        if line.error_no:
            self._reject(quote, line.error_no)
            return
        named = self._accept(quote, line.sys_id)
        for number, side in enumerate(quote.sides, line.sys_id + 1):
            name = "Bid" if side.fields["Direction"] == "0" else "Ask"
            named[f"{name}OrderSysID"] = self._accept(side, number)["OrderSysID"]
        self._report(quote, "3", OrderSubmitStatus="3", **named)

    def _answer_cancel(self, line: audit.Cancel) -> None:
        request = None if line.external else self.pending.popleft()
        if line.error_no and request:
            target, before = request.target, request.target.fields
            if target.sys_id:  # or the exchange has rejected it, and that report stands
                self._report(target, target.state, OrderSubmitStatus="5")
                target.fields = before
            self._refuse(target.account, request.line, error_of(91))
        elif not line.is_quote and (order := self._by_sys_id.get(line.sys_id)):
            self._cancel(order)

    def _accept(self, taken: Instruction, sys_id: int) -> Fields:
        """Gives it its ID at the exchange, which is unique only there."""
        exchange = taken.contract.exchange
        if not taken.sys_id:
            taken.sys_id, self._by_sys_id[sys_id] = sys_id, taken
            taken.exchange_id = self._padded(exchange, self._next(exchange))
            self._named[taken.kind, exchange, taken.exchange_id] = taken
        return {taken.kind.sys_id: taken.exchange_id}

    def _reject(self, taken: Instruction, error_no: int) -> None:
        code = f"{error_no - 1000}:" if taken.contract.exchange in TWO_POSITIONS else ""
        text = f"{code}已撤单报单被拒绝{taken.contract.exchange}:{describe(error_no)}"
        self._report(taken, "5", OrderSubmitStatus="4", StatusMsg=text[:60])

    def _cancel(self, order: Instruction) -> None:
        self._repeat(order)
        self._report(order, "5", CancelTime=self._time)

    def _cancel_the_rest(self, order: Instruction, traded: int) -> None:
        order.cancelled_after = traded
        if not traded:
            self._report(order, "5")

    def _fill(self, order: Instruction, match: audit.Match, buys: bool) -> None:
        """Reports the order's new state and then its trade. A spread's trades are its legs'."""
        exchange = order.contract.exchange
        if match.instrument == order.contract.id:
            order.filled += match.volume
            is_quiet = exchange == "DCE" or (exchange == "GFEX" and order.cancelled_after)
            if order.state != "a" and not is_quiet:
                self._repeat(order)
            if order.state != "5":
                is_whole = order.filled == order.fields["VolumeTotalOriginal"]
                self._report(order, "0" if is_whole else "1", order.filled)
        if isinstance(match, audit.SpreadTrade):
            return
        legs = legs_of(order.fields, order.contract)
        offset = next(offset for leg, _, offset in legs if leg == match.instrument)
        shared = "BrokerID", "InvestorID", "UserID", "OrderRef", "ExchangeID", "OrderSysID"
        copied = *shared, "OrderLocalID", "BrokerOrderSeq", "TradingDay", "SettlementID"
        trade = {name: order.fields.get(name, "") for name in copied} | {
            "InstrumentID": match.instrument,
            "ExchangeInstID": match.instrument,
            "TradeID": self._padded(exchange, match.trade_id),
            "Direction": "0" if buys else "1",
            "OffsetFlag": offset,
            "HedgeFlag": order.fields["CombHedgeFlag"][0],
            "Price": match.price,
            "Volume": match.volume,
            "TradeDate": self.day,
            "TradeTime": self._time,
            "TradeType": "4" if len(legs) == 2 else "0",
        }
        order.account.holdings.book(self.contracts[match.instrument], trade)
        self._publish(order.account, Callback("OnRtnTrade", trade))
        if order.filled == order.cancelled_after and match.instrument == legs[-1][0]:
            self._report(order, "5")

    def _repeat(self, taken: Instruction) -> None:
        self._publish(taken.account, Callback(f"OnRtn{taken.kind.name}", taken.fields), taken)

    def _report(self, taken: Instruction, state: str, traded: int = 0, **changes: Any) -> None:
        kind, taken.state = taken.kind, state
        shown = _EXERCISE_STATES[state] if kind is EXERCISE else state
        taken.fields = taken.fields | {kind.status: shown, "StatusMsg": _TEXTS[state]} | changes
        if traded:
            left = taken.fields["VolumeTotalOriginal"] - traded
            taken.fields |= {"VolumeTraded": traded, "VolumeTotal": left}
        if kind is not FOR_QUOTE:
            self._repeat(taken)
        if taken.is_finished:
            taken.account.live.pop(taken, None)
            quote = taken.quote
            if quote and not quote.is_finished and all(it.is_finished for it in quote.sides):
                self._report(quote, max(side.state for side in quote.sides))

    def _publish(self, account: Account, message: Callback, of: Instruction | None = None) -> None:
        account.history.append(entry := Entry(self.clock, message, of))
        for user in self._users_of[account.name]:
            self.streams[user].append(entry)

    def _announce(self, phase: audit.Phase) -> None:
        """Gives a change of status for each whole product, unless it is one instrument's."""
        scopes = {
            (it.exchange, phase.instrument or it.listing.product or it.id): None
            for it in self.contracts.values()
            if phase.exchange in ("", it.exchange)
            and phase.product in ("", it.listing.product)
            and phase.instrument in ("", it.id)
        }
        for exchange, name in scopes:
            fields = {"ExchangeID": exchange, "InstrumentID": name, "ExchangeInstID": name}
            fields |= {"InstrumentStatus": _PHASES[TradingStatus(phase.phase)]}
            fields |= {"EnterTime": clock_text(phase.time), "EnterReason": "1"}
            self.public.append(Callback("OnRtnInstrumentStatus", fields))

    def _padded(self, exchange: str, number: int) -> str:
        return f"{self.day}{number:08}" if exchange == "CZCE" else f"{number:12}"

    def _next(self, series: str) -> int:
        self._counts[series] += 1
        return self._counts[series]


def _is_ours(line: audit.Order) -> bool:
    return line.seat == SEAT and line.tag == TAG


def _first_key(kind: Kind, fields: Fields) -> tuple[object, ...]:
    return kind, fields.get("FrontID"), fields.get("SessionID"), fields.get(kind.ref, "").strip()
