"""Answers to queries. In CTP another process gives them, so they may lag behind the streams."""

from collections.abc import Callable, Iterable, Iterator, Mapping

from ydops.exchange.book import Book
from ydops.exchange.ctp.broker import Account, Broker
from ydops.exchange.ctp.catalog import Contract, ratios
from ydops.exchange.ctp.holdings import Holdings
from ydops.exchange.ctp.instructions import EXERCISE, ORDER, QUOTE, Kind
from ydops.exchange.ctp.wire import Fields, Refusal

_FILTERS = ("ExchangeID", "InstrumentID", "ProductID", "ProductClass", "OrderSysID", "TradeID")
_CLASSES = {"1": "1", "2": "2", "3": "3"}


class Query:
    """One query, answered from the books as they were at the time `as_of`."""

    def __init__(self, broker: Broker, books: Mapping[str, Book], asked: Fields, as_of: int):
        self._broker = broker
        self._books = books
        self._asked = asked
        self._as_of = as_of

    def rows(self, call: str, accounts: Iterable[Account]) -> list[Fields]:
        name = call.removeprefix("ReqQry")
        if name in _OF_THE_MARKET:
            rows = list(_OF_THE_MARKET[name](self))
        elif name in _OF_AN_INVESTOR:
            broker = {"BrokerID": self._broker.setup.broker_id}
            rows = [
                broker | ({} if name == "TradingAccount" else {"InvestorID": account.name}) | row
                for account in accounts
                for row in _OF_AN_INVESTOR[name](self, account)
            ]
        else:
            raise Refusal(27)
        wanted = {key: it for key in _FILTERS if (it := self._asked.get(key))}
        if name.endswith("Rate"):  # whose rows may name a product, and have no exchange
            return rows
        return [row for row in rows if all(row.get(key, it) == it for key, it in wanted.items())]

    def exchanges(self) -> Iterator[Fields]:
        for name in dict.fromkeys(it.exchange for it in self._broker.contracts.values()):
            yield {"ExchangeID": name, "ExchangeName": name, "ExchangeProperty": "0"}

    def products(self) -> Iterable[Fields]:
        rows = (contract.product() for contract in self._broker.contracts.values())
        return {(it["ExchangeID"], it["ProductID"], it["ProductClass"]): it for it in rows}.values()

    def instruments(self) -> Iterator[Fields]:
        wanted = _CLASSES.get(self._asked.get("ClassType", ""))
        rows = (contract.instrument() for contract in self._broker.contracts.values())
        return (row for row in rows if wanted in (None, row["ProductClass"]))

    def prices(self) -> Iterator[Fields]:
        for contract in self._broker.contracts.values():
            if self._asked.get("InstrumentID", "") in ("", contract.id):
                yield contract.prices(self._books[contract.id], self._broker.day)

    def states(self, account: Account, kind: Kind) -> Iterable[Fields]:
        return {
            entry.subject: entry.message.data or {}
            for entry in account.history
            if entry.at <= self._as_of and entry.subject and entry.subject.kind is kind
        }.values()

    def trades(self, account: Account) -> Iterator[Fields]:
        for at, message, _ in account.history:
            if at <= self._as_of and message.callback == "OnRtnTrade":
                yield message.data or {}

    def funds(self, account: Account) -> Iterator[Fields]:
        funds = self._holdings(account).funds(self._broker.marks)
        yield funds | {"AccountID": account.name} | self._day()

    def positions(self, account: Account) -> Iterator[Fields]:
        rows = self._holdings(account).position_rows(self._broker.marks)
        return (row | self._day() for row in rows)

    def details(self, account: Account) -> Iterator[Fields]:
        return (row | self._day() for row in self._holdings(account).detail_rows())

    def margin_rates(self, account: Account) -> Iterator[Fields]:
        for contract in self._rated(account, options=False):
            row: Fields = {"InstrumentID": contract.id, "InvestorRange": "1", "IsRelative": 0}
            row["HedgeFlag"] = self._asked.get("HedgeFlag") or "1"
            row |= _by("LongMargin", ratios(contract.terms.long_margin))
            yield row | _by("ShortMargin", ratios(contract.terms.short_margin))

    def fee_rates(self, account: Account, options: bool) -> Iterator[Fields]:
        """A product whose instruments all have the same fees is named in their place."""
        for contract in self._rated(account, options):
            product, fees = contract.listing.product, _fees(contract)
            others = (it for it in self._broker.contracts.values() if it.listing.product == product)
            is_shared = product and all(_fees(other) == fees for other in others)
            yield fees | {"InstrumentID": product if is_shared else contract.id}

    def statement(self, account: Account) -> Iterator[Fields]:
        text = f"交易结算单 {account.name} 上日结存 {account.morning.pre_balance:.2f}"
        yield {"SequenceNo": 1, "Content": text} | self._day()

    def _rated(self, account: Account, options: bool) -> list[Contract]:
        """The instrument that a query of rates names; with none, those that are held."""
        held = dict.fromkeys(name for name, *_ in account.holdings.positions)
        names = [self._asked["InstrumentID"]] if self._asked.get("InstrumentID") else held
        found = (self._broker.contracts.get(name) for name in names)
        return [it for it in found if it and it.is_option == options and not it.listing.legs]

    def _holdings(self, account: Account) -> Holdings:
        if self._as_of >= self._broker.clock:
            return account.holdings
        holdings = account.morning.copy()
        for trade in self.trades(account):
            holdings.book(self._broker.contracts[trade["InstrumentID"]], trade)
        for at, amount in account.transfers:
            holdings.transfer(amount if at <= self._as_of else 0.0)
        return holdings

    def _day(self) -> Fields:
        return {"TradingDay": self._broker.day, "SettlementID": 1}


def _by(name: str, rate: tuple[float, float]) -> Fields:
    return {f"{name}RatioByMoney": rate[0], f"{name}RatioByVolume": rate[1]}


def _fees(contract: Contract) -> Fields:
    terms = contract.terms
    fees = _by("Open", ratios(terms.open_fee)) | _by("Close", ratios(terms.close_fee))
    return fees | _by("CloseToday", ratios(terms.close_today_fee)) | {"InvestorRange": "1"}


_OF_THE_MARKET: dict[str, Callable[[Query], Iterable[Fields]]] = {
    "Exchange": Query.exchanges,
    "Product": Query.products,
    "Instrument": Query.instruments,
    "ClassifiedInstrument": Query.instruments,
    "DepthMarketData": Query.prices,
}
_OF_AN_INVESTOR: dict[str, Callable[[Query, Account], Iterable[Fields]]] = {
    "Order": lambda query, account: query.states(account, ORDER),
    "ExecOrder": lambda query, account: query.states(account, EXERCISE),
    "Quote": lambda query, account: query.states(account, QUOTE),
    "Trade": Query.trades,
    "TradingAccount": Query.funds,
    "InvestorPosition": Query.positions,
    "InvestorPositionDetail": Query.details,
    "InstrumentMarginRate": Query.margin_rates,
    "InstrumentCommissionRate": lambda query, account: query.fee_rates(account, options=False),
    "OptionInstrCommRate": lambda query, account: query.fee_rates(account, options=True),
    "SettlementInfo": Query.statement,
    "SettlementInfoConfirm": lambda _, account: [account.confirmed] if account.confirmed else [],
    "Investor": lambda _, account: [{"InvestorName": account.name, "IsActive": 1}],
}
