"""One login of a CTP program: a session with the cluster, from its replay to its end."""

from collections.abc import Awaitable
from functools import partial
from typing import Final

from ydapi.client import Client
from ydapi.ctp.abi import Fields
from ydapi.ctp.errors import CtpError, Refusal, error, error_of
from ydapi.ctp.host import Call, Program, RspInfo
from ydapi.ctp.market_data import quote_request_row
from ydapi.ctp.times import time_of_day
from ydapi.ctp.trader import listings
from ydapi.ctp.trader.money import Money
from ydapi.ctp.trader.private_stream import NONE, QUICK, PositionFile, PrivateStream
from ydapi.ctp.trader.queries import Queries
from ydapi.ctp.trader.records import FRONT_ID, Investor
from ydapi.ctp.trader.reports import Reports, refused_cancel
from ydapi.ctp.trader.requests import Handler, Requests
from ydapi.errors import Error, Rejected
from ydapi.log import logger
from ydapi.model.events import (
    AnyEvent,
    CancelFailedEvent,
    HeldOrderEvent,
    Notification,
    OrderEvent,
    QuoteEvent,
    QuoteRequest,
    Segment,
    TradeBustedEvent,
    TradeEvent,
)
from ydapi.session import Session

_KINDS: Final = (Notification, Segment, QuoteRequest)
_REFUSED_TWICE: Final = {
    f"Req{kind}{verb}": f"OnErrRtn{kind}{verb}"
    for kind in ("Order", "ExecOrder", "Quote")
    for verb in ("Insert", "Action")
} | {"ReqForQuoteInsert": "OnErrRtnForQuoteInsert"}
"""The calls whose refusal CTP tells both as an answer and as a report."""
_CLOCKS: Final = ("LoginTime", "SHFETime", "DCETime", "CZCETime", "FFEXTime", "INETime", "GFEXTime")


class Login:
    """Serves the calls of a program that has logged in, and gives it the account's reports."""

    def __init__(self, program: Program, session: Session, broker: str) -> None:
        self._program, self._session = program, session
        self._client = client = Client(session)
        self.investor = investor = Investor(broker, client.account.id, str(client.trading_day))
        login, portfolio = session.state.login, session.day.portfolio
        self._position = PositionFile(program.flow_path, investor.account, login, session.log)
        self._stream = PrivateStream(program, login.notifications, self._position.open())
        self._reports = Reports(program, client, investor, self._stream)
        self._money = Money(portfolio, investor)
        self._events = session.reader(_KINDS)
        self._tells_market = program.public_topic not in (QUICK, NONE)
        queries = Queries(program, client, portfolio.ledger, investor, self._reports, self._money)
        self._handlers: dict[str, Handler] = {
            **Requests(program, client, investor, self._reports, self._catch_up).handlers,
            **queries.handlers,
            "ReqUserPasswordUpdate": self._change_password,
        }

    @property
    def answer(self) -> Fields:
        """The struct of OnRspUserLogin."""
        return dict.fromkeys(_CLOCKS, time_of_day()) | {
            "TradingDay": self.investor.trading_day,
            "BrokerID": self.investor.broker,
            "UserID": self.investor.account,
            "SystemName": "ydCTP",
            "FrontID": FRONT_ID,
            "SessionID": self.investor.session_id(self._client.session_id),
            "MaxOrderRef": "1",
        }

    async def replay(self) -> None:
        """Goes through the day so far, and gives the program the part that it has asked for."""
        while (event := self._events.take()) is not None:
            self._on_event(event)
            await self._program.drain()
        self._tells_market = self._program.public_topic != NONE

    async def follow(self) -> None:
        """Gives the reports as they come. Raises whatever ends the session."""
        while True:
            given = self._stream.notification
            await self._program.drain()
            self._position.write(given)
            await self._session.until(partial(self._has_moved_on, given))

    def _has_moved_on(self, given: int) -> bool:
        self._catch_up()
        return self._stream.notification != given

    async def close(self) -> None:
        self._position.close()
        await self._session.close()

    def take(self, call: Call) -> None:
        """Serves a call. It takes effect now, though its answer may come later."""
        try:
            if (handler := self._handlers.get(call.name)) is None:
                raise Refusal(CtpError.UNSUPPORTED, f"ydCTP has no {call.name}")
            if call.fields.get("InvestorID", "") not in ("", self.investor.account):
                raise Refusal(CtpError.NO_PRIVILEGE, "InvestorID is not the account logged in")
            if call.name.startswith("ReqQry"):
                self._catch_up()  # so that no answer is ahead of the reports
            if (work := handler(call)) is not None:
                self._session.spawn(self._finish(call, work))
        except Exception as failure:
            self._refuse(call, failure)

    async def _finish(self, call: Call, work: Awaitable[None]) -> None:
        try:
            await work
        except Exception as failure:
            self._refuse(call, failure)

    def _refuse(self, call: Call, failure: Exception) -> None:
        if isinstance(failure, Refusal):
            info = failure.error
        elif isinstance(failure, Rejected):
            info = error_of(failure)
        elif isinstance(failure, Error):
            return  # the session has ended, which the program learns by OnFrontDisconnected
        else:
            logger.error("cannot serve %s", call.name, exc_info=failure)
            if not call.name.startswith("ReqQry"):
                # It may have taken effect, so a refusal could be untrue. A new login will tell.
                self._session.fail(Error(f"{call.name} failed: {failure!r}"))
                return
            info = error(CtpError.NOT_READY, "ydCTP failed; see its standard error")
        self._tell_refusal(call, info)

    def _tell_refusal(self, call: Call, info: RspInfo) -> None:
        self._program.refuse(call, info)
        if report := _REFUSED_TWICE.get(call.name):
            row = refused_cancel(call.fields) if report.endswith("Action") else call.fields
            self._program.callback(report, row, error=info)

    async def _change_password(self, call: Call) -> None:
        fields = call.fields
        if fields["UserID"] not in ("", self.investor.account):
            raise Refusal(CtpError.OTHERS_PASSWORD)
        await self._client.change_password(fields["OldPassword"], fields["NewPassword"])
        self._program.reply(call, [{"BrokerID": fields["BrokerID"], "UserID": fields["UserID"]}])

    def _catch_up(self) -> None:
        while (event := self._events.take()) is not None:
            self._on_event(event)

    def _on_event(self, event: AnyEvent) -> None:
        if isinstance(event, Notification):
            self._stream.notification = event.number
        match event:
            case OrderEvent():
                self._reports.on_order(event.order)
            case TradeEvent():
                self._money.count(event.trade, 1)
                self._reports.on_trade(event.trade)
            case TradeBustedEvent():
                self._money.count(event.busted, -1)
                self._reports.on_bust(event.busted)
            case QuoteEvent():
                self._reports.on_quote(event.quote)
            case CancelFailedEvent():
                is_own = event.number in self._session.state.events.own_failed_cancels
                self._reports.on_failed_cancel(event, is_own)
            case HeldOrderEvent():
                self._reports.on_held(event.held)
            case Segment() if self._tells_market:
                for row in listings.status_rows(self._client, event):
                    self._program.callback("OnRtnInstrumentStatus", row)
            case QuoteRequest() if self._tells_market:
                self._program.callback("OnRtnForQuoteRsp", quote_request_row(self._client, event))
