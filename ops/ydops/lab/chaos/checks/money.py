"""The OMS's figures for each account against those that the audit log and the tables give."""

from collections.abc import Iterator, Sequence

from ydapi import Direction
from ydops.exchange import audit
from ydops.lab.chaos.checks.accounting import Account, Tables
from ydops.lab.chaos.checks.evidence import DEPOSIT, WITHDRAWAL, Evidence
from ydops.lab.stories import Story

CENT = 0.01

_FEE_TOLERANCE = 1e-4


class Replay:
    """The books of some accounts, one audit line after another."""

    def __init__(self, tables: Tables, accounts: Sequence[str]) -> None:
        self.accounts = {name: Account(tables) for name in accounts}
        self.fees: dict[tuple[str, int, str, bool], float] = {}
        """By account, trade ID, instrument and whether it bought."""
        self.faults: list[str] = []
        self._orders: dict[int, audit.Order] = {}
        self._incoming: audit.Order | None = None
        self._met: list[tuple[audit.Order, audit.Match, bool]] = []
        """Fills of the account's own resting orders by the incoming one. The exchange reports them
        after all of the incoming order's, and that decides which combinations a close breaks."""

    def apply(self, line: audit.Event) -> list[str]:
        """Returns the accounts that it changed."""
        if isinstance(line, audit.Match):
            return [] if isinstance(line, audit.SpreadTrade) else self._match(line)
        changed = self.finish_matching()
        if isinstance(line, audit.Order) and line.sys_id and line.account in self.accounts:
            self._orders[line.sys_id] = self._incoming = line
            self.accounts[line.account].enter(line)
            changed.append(line.account)
        elif isinstance(line, audit.Cancel | audit.Removal) and line.sys_id in self._orders:
            changed.append(self._orders[line.sys_id].account)
            self.accounts[changed[-1]].working.pop(line.sys_id, None)
        return changed

    def finish_matching(self) -> list[str]:
        met, self._met, self._incoming = self._met, [], None
        return [self._fill(*fill) for fill in met]

    def _match(self, trade: audit.Match) -> list[str]:
        changed, incoming = [], self._incoming
        for sys_id, buys in ((trade.buy, True), (trade.sell, False)):
            order = self._orders.get(sys_id)
            if order and incoming and order is not incoming and order.account == incoming.account:
                self._met.append((order, trade, buys))
            elif order:
                changed.append(self._fill(order, trade, buys))
        return changed

    def _fill(self, order: audit.Order, trade: audit.Match, buys: bool) -> str:
        try:
            fee = self.accounts[order.account].fill(order, trade, buys)
            self.fees[order.account, trade.trade_id, trade.instrument, buys] = fee
        except LookupError as error:
            self.faults.append(f"{order.account}: {error}")
        return order.account


def wrong_money(evidence: Evidence, tables: Tables) -> Iterator[str]:
    replay = Replay(tables, [story.account for story in evidence.stories])
    for line in evidence.events:
        replay.apply(line)
    replay.finish_matching()
    yield from replay.faults
    for story in evidence.stories:
        yield from _wrong_fees(story, replay)
        right = _figures(story.account, replay.accounts[story.account], evidence)
        for who, said in story.money.items():
            for name, amount in said.items():
                if abs(amount - right[name]) > CENT:
                    yield (
                        f"{story.account}'s {name} is {amount:.2f} by {who}, "
                        f"and {right[name]:.2f} by the exchange's log"
                    )


def _wrong_fees(story: Story, replay: Replay) -> Iterator[str]:
    for trade in story.trades:
        key = story.account, trade.trade_id, trade.instrument, trade.direction == Direction.BUY
        # A trade that the exchange does not have breaks another check.
        if key in replay.fees and abs(trade.commission - replay.fees[key]) > _FEE_TOLERANCE:
            yield (
                f"{story.account} paid {trade.commission:.4f} for trade {trade.trade_id}, "
                f"and the rates give {replay.fees[key]:.4f}"
            )


def _figures(name: str, account: Account, evidence: Evidence) -> dict[str, float]:
    signs, prices = {DEPOSIT: 1, WITHDRAWAL: -1}, evidence.final_prices()
    acts = (act for act in evidence.acts if act.account == name and act.is_done)
    balance = evidence.balances[name] + sum(signs.get(act.kind, 0) * act.amount for act in acts)
    priced = account.held & prices.keys()
    return {
        "commission": account.commission,
        "close_profit": account.close_profit,
        "balance": balance,
        "available": account.available(balance, prices),
        "margin": account.margin(prices),
        "position_profit": sum(account.position_profit(it, prices[it]) for it in priced),
    }
