"""Requests about an account: its holder's own, and an administrator's.

`request_id` makes a request safe to repeat from another run: within the day it is done once.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from ydapi.calls import Call, done, request, then
from ydapi.client.reading import Reading
from ydapi.model.account import Overview, overview_of
from ydapi.model.conditional import units_or_none
from ydapi.model.terms import Rate, StockOptionRate
from ydproto.enums import AlterMoney, Hedge, OptionsType, RightSource, TradingRight
from ydproto.generated import day_pb2 as day
from ydproto.generated import request_pb2 as pb
from ydproto.units import RATE_SCALE, to_units

_RATIOS = (AlterMoney.MODIFY_USAGE, AlterMoney.FORCE_MODIFY_USAGE)


class Accounts(Reading):
    @request
    def change_password(self, old: str, new: str, *, account: str = "") -> Call[None]:
        """An administrator needs no old password for another's account."""
        return self._do("change_password", account, "", lambda: pb.ChangePassword(old=old, new=new))

    @request
    def confirm_statement(self) -> Call[None]:
        return self._do("confirm_statement", "", "", lambda: True)

    @request
    def set_trading_right(
        self,
        right: TradingRight,
        *,
        exchange: str = "",
        product: str = "",
        instrument: str = "",
        source: RightSource | None = None,
        account: str = "",
        request_id: str = "",
    ) -> Call[None]:
        """At most one level; none means the account. By default it lasts for the day."""
        if source is None:
            source = RightSource.ADMIN_TEMP if self.account.is_admin else RightSource.USER_TEMP
        scope = day.Scope(exchange=exchange, product=product, instrument=instrument)
        return self._do(
            "set_right",
            account,
            request_id,
            lambda: day.Right(scope=scope, source=source, right=right),
        )

    # The rest need an administrator.

    @request
    def alter_money(
        self, account: str, type: AlterMoney, amount: float, *, request_id: str = ""
    ) -> Call[None]:
        """`amount` is in yuan or, for the two types that set the usage, a ratio."""
        scaled = _ratio if type in _RATIOS else to_units
        return self._do(
            "alter_money",
            account,
            request_id,
            lambda: pb.AlterMoney(type=type, amount=scaled(amount)),
        )

    @request
    def set_account(
        self,
        account: str,
        *,
        create: bool = False,
        password: str | None = None,
        balance: float | None = None,
        flags: int | None = None,
        max_order_count: int | None = None,
        max_login_count: int | None = None,
        is_admin: bool | None = None,
        addresses: Sequence[str] | None = None,
        request_id: str = "",
    ) -> Call[None]:
        """What is not given stays. A count of -1 means no limit; `balance` is for `create`."""
        networks = (
            addresses if addresses is None or isinstance(addresses, str) else " ".join(addresses)
        )
        return self._do(
            "set_account",
            account,
            request_id,
            lambda: pb.SetAccount(
                create=create,
                password=password,
                balance=units_or_none(balance),
                flags=flags,
                max_order_count=max_order_count,
                max_login_count=max_login_count,
                is_admin=is_admin,
                addresses=networks,
            ),
        )

    @request
    def update_margin_rate(
        self,
        account: str,
        *,
        long: Rate | None = None,
        short: Rate | None = None,
        stock: StockOptionRate | None = None,
        exchange: str = "",
        product: str = "",
        instrument: str = "",
        underlying: str = "",
        expire_date: int = 0,
        multiple: int = 0,
        options_types: Iterable[OptionsType] = (),
        hedges: Iterable[Hedge] = (),
        request_id: str = "",
    ) -> Call[None]:
        """For what matches every filter. Of an option, `long` is a call's and `short` a put's."""

        def update() -> day.MarginUpdate:
            scope = day.Scope(exchange=exchange, product=product, instrument=instrument)
            rate = day.MarginRate(scope=scope, long=_rate(long), short=_rate(short))
            if stock:
                rate.stock.base = _ratio(stock.base)
                rate.stock.lower_boundary = _ratio(stock.lower_boundary)
                rate.stock.linear_factor = _ratio(stock.linear_factor)
            return day.MarginUpdate(
                rate=rate,
                underlying=underlying,
                expire_date=expire_date,
                multiple=multiple,
                options_types=sum({1 << each for each in options_types}),
                hedges=sum({1 << each for each in hedges}),
            )

        return self._do("update_margin", account, request_id, update)

    @request
    def set_message_limit(
        self,
        account: str,
        max_messages: int,
        *,
        exchange: str = "",
        product: str = "",
        instrument: str = "",
        request_id: str = "",
    ) -> Call[None]:
        """For each instrument there; 0 for no limit."""
        scope = day.Scope(exchange=exchange, product=product, instrument=instrument)
        return self._do(
            "set_message_limit",
            account,
            request_id,
            lambda: day.MessageLimit(scope=scope, max_messages=max_messages),
        )

    @request
    def set_shares(
        self,
        account: str,
        security: str,
        held: int,
        locked: int | None = None,
        *,
        request_id: str = "",
    ) -> Call[None]:
        ref = self._ref(security)
        return self._do(
            "set_shares",
            account,
            request_id,
            lambda: day.Shares(instrument=ref, held=held, locked=locked),
        )

    @request
    def stop_trading(self, account: str = "", *, everyone: bool = False) -> Call[int]:
        """The kill switch. Returns how many cancels it sent."""
        stop = pb.Stop(everyone=everyone)
        call = self._ask("stop", lambda: pb.Request(account=account, stop=stop))
        return then(call, lambda answer: int(answer.cancelled))

    @request
    def resume_trading(self, account: str = "", *, everyone: bool = False) -> Call[None]:
        return self._do("stop", account, "", lambda: pb.Stop(everyone=everyone, lift=True))

    @request
    def clear_missing_order(self, local_id: int, *, account: str = "") -> Call[None]:
        return self._do("clear_missing", account, "", lambda: local_id)

    @request
    def set_app(self, app_id: str, auth_code: str | None) -> Call[None]:
        """Admit a client program or, with None, withdraw it. While none is admitted, all are."""
        digest = b"" if auth_code is None else hashlib.sha256(auth_code.encode()).digest()
        return self._do("set_app", "", "", lambda: day.App(id=app_id, auth_code_hash=digest))

    async def survey(self, account: str = "") -> Overview:
        """Of one account, or of all."""
        pages: list[pb.Overview] = []
        while not pages or pages[-1].HasField("next_account"):
            page = pb.Survey(first_account=pages[-1].next_account if pages else 0)
            answer = await self._ask("survey", partial(pb.Request, account=account, survey=page))
            pages.append(answer.overview)
        return overview_of(pages)

    def _do(self, kind: str, account: str, request_id: str, body: Callable[[], Any]) -> Call[None]:
        what = f"{kind} for {account}" if account else kind
        return done(
            self._ask(what, lambda: pb.Request(account=account, id=request_id, **{kind: body()}))
        )


def _ratio(ratio: float) -> int:
    return round(ratio * RATE_SCALE)


def _rate(rate: Rate | None) -> day.Rate | None:
    if rate is None:
        return None
    return day.Rate(by_money=_ratio(rate.by_money), by_volume=to_units(rate.by_volume))
