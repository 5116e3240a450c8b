"""The facts that a day starts from, and those that change accounts during it."""

from collections.abc import Iterable

from ydbooks.ledger import Ledger
from ydproto.generated.client_pb2 import News
from ydproto.generated.day_pb2 import Fact
from ydproto.generated.request_pb2 import DayPart
from ydproto.wire import Down
from ydserver.records import check_rules
from ydserver.trading.notices import tell
from ydserver.trading.state import NEW_DAY, Day, State, Trader

_FIRST_SECRET_RULE = 1000


def day_part(state: State, part: DayPart) -> None:
    if part.part == 0:
        check_rules(part.trading_day, part.rules)
        state.next_day = Day(part.trading_day, part.fingerprint, max(part.rules, 1))
    day = state.next_day
    for fact in part.facts:
        add_opening_fact(day, fact)
    day.parts += 1
    if day.parts == part.parts:
        state.day, state.next_day = day, Day()
        state.notices.append(NEW_DAY)
        # Sent now, a cancel would hit whichever order has that local ID today.
        state.unanswered.clear()
        for seat in state.seats.values():
            seat.waiting = 0


def add_opening_fact(day: Day, fact: Fact) -> None:
    if _is_servers_own(day, fact):
        return
    if not fact.HasField("account"):
        day.facts.append(fact)
        day.catalog.add(fact)
    elif fact.account == len(day.traders):
        _open_account(day, fact)
    else:
        day.traders[fact.account].facts.append(fact)
        day.traders[fact.account].ledger.add(fact)


def change(state: State, fact: Fact, by_account: int | None) -> None:
    day = state.day
    day.revision += 1
    if _is_servers_own(day, fact):
        return
    if not fact.HasField("account"):
        day.later_facts.append(fact)
        day.refreshed = 0
        _tell(state, range(len(day.traders)), fact)
    elif fact.account == len(day.traders):
        _open_account(day, fact)
        for earlier in day.later_facts:
            _tell(state, [fact.account], earlier)
    else:
        trader = day.traders[fact.account]
        hashed = trader.ledger.account.password_hash
        trader.ledger.add(fact)
        _tell(state, [fact.account], fact)
        if hashed != trader.ledger.account.password_hash and by_account != fact.account:
            for client in trader.clients.values():
                client.is_revoked = True


def as_told(fact: Fact) -> Fact | None:
    """What a client may know of it."""
    if fact.risk_rule.type >= _FIRST_SECRET_RULE:
        return None
    if not fact.opened.password_hash:
        return fact
    told = Fact(account=fact.account, opened=fact.opened)
    told.opened.password_hash = ""
    return told


def _is_servers_own(day: Day, fact: Fact) -> bool:
    """If so, it is taken here: no ledger has a use for it."""
    if fact.HasField("app") and fact.app.auth_code_hash:
        day.apps[fact.app.id] = fact.app.auth_code_hash
    elif fact.HasField("app"):
        day.apps.pop(fact.app.id, None)
    elif fact.HasField("stopped") and not fact.HasField("account"):
        day.stopped = fact.stopped
    else:
        return False
    return True


def _open_account(day: Day, fact: Fact) -> None:
    assert fact.HasField("opened") and fact.opened.ref == fact.account
    day.traders.append(Trader(Ledger(day.catalog, fact.opened), [fact], day.later_facts))
    day.account_refs[fact.opened.id] = fact.account


def _tell(state: State, accounts: Iterable[int], fact: Fact) -> None:
    if told := as_told(fact):
        news = News(facts=[told]).SerializeToString()
        for account in accounts:
            tell(state, account, 0, Down.NEWS, news)
