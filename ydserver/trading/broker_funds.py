"""Following the deposits and withdrawals that an account has at a seat's broker.

A seat reports the broker's totals for the day, and not each transfer. So a report that comes twice
changes nothing, and one that is lost is made up for by the next.
"""

from ydbooks.ledger import Ledger
from ydproto import releases
from ydproto.generated.day_pb2 import Funds
from ydproto.generated.flow_pb2 import FundsFollowed, Record, ReportSkipped
from ydproto.generated.seat_pb2 import BrokerFunds
from ydproto.units import MAX_MONEY, to_float
from ydserver.trading.state import Day, Followed, State

_NOTHING = Followed()


def decide(state: State, seat: str, totals: BrokerFunds, wall_time: int) -> Record:
    """The record of a seat's report. As with YD's DepositTo, the day's totals rise to the broker's.

    So money that an operator has entered by hand as well is counted once.
    """
    day = state.day
    account = day.account_refs.get(totals.account)
    seats = dict(day.followed.get(-1 if account is None else account, {}))
    before = seats.get(seat, _NOTHING)
    if (totals.deposit, totals.withdraw) == before[:2]:
        return Record(report_skipped=ReportSkipped())
    if (obstacle := _obstacle(state, totals)) or account is None:
        amounts = f"{to_float(totals.deposit):.2f} in and {to_float(totals.withdraw):.2f} out"
        reason = f"the broker has {amounts} for {totals.account} today, but {obstacle}"
        return Record(report_skipped=ReportSkipped(reason=reason))
    seats[seat] = _after(before, totals.deposit, totals.withdraw)
    record, ledger = Record(), day.traders[account].ledger
    decided = record.decided
    decided.by, decided.what, decided.wall_time = f"seat {seat}", "alter_money", wall_time
    decided.about = totals.account
    decided.followed.CopyFrom(FundsFollowed(seat=seat, account=account))
    decided.followed.deposit, decided.followed.withdraw = totals.deposit, totals.withdraw
    if (new := _raised(ledger, list(seats.values()))) != ledger.funds:
        decided.facts.add(account=account, funds=new)
    return record


def _obstacle(state: State, totals: BrokerFunds) -> str:
    if totals.account not in state.day.account_refs:
        return "there is no such account"
    if not (0 <= totals.deposit <= MAX_MONEY and 0 <= totals.withdraw <= MAX_MONEY):
        return "that cannot be"
    if state.level < releases.BROKER_FUNDS:
        return "following that waits for all three hosts to be upgraded; enter it with ydctl"
    if state.day.is_ending:
        return "the day is settled; see that the next day's opening balance has it"
    return ""


def _after(before: Followed, deposit: int, withdraw: int) -> Followed:
    undone = max(before.deposit - deposit, 0) + max(before.withdraw - withdraw, 0)
    return Followed(deposit, withdraw, before.undone + undone)


def _raised(ledger: Ledger, seats: list[Followed]) -> Funds:
    """Our totals never fall, so a transfer that the broker undoes becomes one the other way."""
    old, new = ledger.funds, Funds()
    new.CopyFrom(old)
    deposit = ledger.round(sum(it.deposit + it.undone for it in seats))
    withdraw = ledger.round(sum(it.withdraw + it.undone for it in seats))
    new.deposit = max(old.deposit, deposit + ledger.deliveries.paid_in)
    new.withdraw = max(old.withdraw, withdraw + ledger.deliveries.paid_out)
    new.frozen_withdraw -= min(new.withdraw - old.withdraw, old.frozen_withdraw)
    return new


def followed(day: Day, record: FundsFollowed) -> None:
    """Applies the broker's latest totals. The record's facts change the account's funds."""
    seats = day.followed.setdefault(record.account, {})
    seats[record.seat] = _after(seats.get(record.seat, _NOTHING), record.deposit, record.withdraw)
