"""A load with a broker's side to it: accounts near their funds, and an operator at work."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from itertools import cycle
from pathlib import Path
from random import Random

import msgspec

import ydapi
from ydapi import AlterMoney, ErrorNo
from ydops.lab import load
from ydops.lab.chaos.checks.evidence import DEPOSIT, LIFT, STOP, WITHDRAWAL, Act
from ydops.lab.chaos.market import OPERATOR, REGULARS, TRADERS
from ydops.lab.chaos.speculator import Speculator
from ydops.lab.load import Connect, Load, Trader

TRIED = "a stop is lifted, a withdrawal is paid, and both a withdrawal and an order lack money"

_PAUSE_SECONDS = 0.08
_STOPPED_SECONDS = 0.25
_PATIENCE = 180.0


class Operator:
    """Pays in and out, stops and lifts, one request at a time, and records each."""

    def __init__(
        self, client: ydapi.Client, busy: Load, audit_length: Callable[[], int], seed: int
    ) -> None:
        self.acts: list[Act] = []
        self.failure = ""
        self.speculators = [trader for trader in busy.traders if not trader.is_regular]
        self._client = client
        self._load = busy
        self._audit_length = audit_length
        self._random = Random(f"{seed}/operator")
        self._turns = cycle((self._withdraw, self._withdraw, self._stop_and_lift, self._top_up))

    async def take_a_turn(self) -> None:
        await next(self._turns)(self._random.choice(self.speculators).client.account)
        await asyncio.sleep(2 * _PAUSE_SECONDS * self._random.random())

    async def deposit(self, account: str, amount: float) -> Act:
        return await self._pay(DEPOSIT, AlterMoney.DEPOSIT, account, amount)

    async def withdraw(self, account: str, amount: float) -> Act:
        return await self._pay(WITHDRAWAL, AlterMoney.WITHDRAW, account, amount)

    async def stop(self, account: str) -> Act:
        return await self._ask(STOP, account, 0, lambda: self._client.stop_trading(account))

    async def lift(self, account: str) -> Act:
        return await self._ask(LIFT, account, 0, lambda: self._client.resume_trading(account))

    @property
    def near_their_funds(self) -> list[str]:
        return [trader.client.account.id for trader in self.speculators]

    def has_tried_all(self) -> bool:
        """All that TRIED says. Until then, the two rules have not been put to the test."""
        seen = {(act.kind, act.error_no) for act in self.acts if act.answered_at}
        errors = (call.error_no for trader in self.speculators for call in trader.calls)
        wanted = {(WITHDRAWAL, 0), (WITHDRAWAL, ErrorNo.MONEY_USAGE_TOO_LOW), (LIFT, 0)}
        return wanted <= seen and ErrorNo.NO_MONEY_TO_OPEN in errors

    def save(self, path: Path) -> None:
        path.write_bytes(msgspec.json.encode(self.acts))

    async def _withdraw(self, account: ydapi.Account) -> None:
        """By turns a little less and a little more than it should get. A floating loss that the
        cluster overlooked would let the second through."""
        usable, last = max(account.usable, 0), self._last_withdrawal()
        if last and last.is_done:
            amount = usable + (account.available - account.usable) / 2 + account.pre_balance / 50
        else:
            amount = usable * self._random.uniform(0.5, 1)
        await self.withdraw(account.id, max(round(amount, 2), 1))

    def _last_withdrawal(self) -> Act | None:
        return next((act for act in reversed(self.acts) if act.kind == WITHDRAWAL), None)

    async def _top_up(self, account: ydapi.Account) -> None:
        """Back to the equity with which it began."""
        if (lost := round(account.pre_balance - account.cash_balance, 2)) > 0:
            await self.deposit(account.id, lost)

    async def _stop_and_lift(self, _: ydapi.Account) -> None:
        name = self._random.choice(self._load.traders).client.account.id
        await self.stop(name)
        await asyncio.sleep(_STOPPED_SECONDS * self._random.random())
        while (await self.lift(name)).error_no and not self.failure:
            await asyncio.sleep(_PAUSE_SECONDS)

    async def _pay(self, kind: str, action: AlterMoney, account: str, amount: float) -> Act:
        return await self._ask(
            kind, account, amount, lambda: self._client.alter_money(account, action, amount)
        )

    async def _ask(
        self, kind: str, account: str, amount: float, request: Callable[[], Awaitable[object]]
    ) -> Act:
        act = Act(kind, account, amount, time.monotonic(), self._audit_length())
        self.acts.append(act)
        try:
            async with asyncio.timeout(_PATIENCE):
                await request()
        except ydapi.Rejected as rejection:
            act.error_no = rejection.error_no
        except (ydapi.Error, TimeoutError) as error:
            self.failure = f"The {kind} for {account} failed: {str(error) or 'it had no answer'}"
            return act
        act.answered_at, act.answered_place = time.monotonic(), self._audit_length()
        return act

    def problems(self) -> list[str]:
        """Once the load has stopped."""
        unanswered = [act for act in self.acts if act.answered_at is None]
        hung = [f"The {act.kind} for {act.account} has no answer." for act in unanswered[:1]]
        return [self.failure] if self.failure else hung


@asynccontextmanager
async def running(
    connect: Connect,
    prices: Mapping[str, float],
    moving: Sequence[str],
    audit_length: Callable[[], int],
    *,
    regular: type[Trader],
    pause: float,
    seed: int,
    lanes: int = 2,
) -> AsyncIterator[tuple[Load, Operator]]:
    """`connect` takes the places of `market`. `moving` are the instruments that have ticks."""
    places = iter(range(TRADERS))

    def trader(client: ydapi.Client, all_prices: Mapping[str, float], seed: str) -> Trader:
        if next(places) < REGULARS:
            return regular(client, all_prices, seed)
        return Speculator(client, {moving[0]: all_prices[moving[0]]}, seed)

    async with (
        connect(OPERATOR) as client,
        load.running(
            connect, TRADERS, prices=prices, lanes=lanes, pause=pause, seed=seed, trader=trader
        ) as busy,
    ):
        await asyncio.gather(*(each.follow(*moving) for each in busy.traders))
        operator = Operator(client, busy, audit_length, seed)
        busy.repeat(operator.take_a_turn)
        yield busy, operator
