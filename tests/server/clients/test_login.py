"""Who gets in, from where, and how soon."""

import hashlib

import pytest

from tests.server.day import PASSWORD
from tests.server.trader import Transport
from ydcluster.config import Clients


def refusal(rig, account="ann", **options):
    trader = rig.log_in(account, **options)
    while not (trader.refusal or trader.is_trading):
        rig.wait(100)
    return trader.refusal


def stranger(rig, is_xtcp=False):
    rig.counter.connections.connect(transport := Transport(), "10.0.0.9", 1, is_xtcp)
    return transport


def test_a_login_needs_an_account_and_its_password_and_neither_is_logged(rig, caplog):
    caplog.set_level("INFO")
    assert (refusal(rig, "typed here"), refusal(rig, password="wrong")) == (21, 19)
    assert (refusal(rig), rig.counts().failed_logins) == (None, 2)
    assert "typed here" not in caplog.text and "refusing 'ann'" in caplog.text


def test_once_an_app_is_allowed_no_other_gets_in(rig, ann):
    rig.ydctl(set_app={"id": "algo", "auth_code_hash": hashlib.sha256(b"code").digest()})
    rig.restart()
    tries = {}, {"app_id": "algo"}, {"app_id": "other", "auth_code": "code"}
    assert [refusal(rig, **each) for each in tries] == [12] * 3
    assert refusal(rig, app_id="algo", auth_code="code") is None
    assert [rig.ydctl(set_app={"id": "algo"}).error_no for _ in range(2)] == [0, 12]
    assert (refusal(rig), ann.is_trading) == (None, True)


def test_each_failure_doubles_the_wait_up_to_the_limit(make_rig):
    rig, waits = make_rig(clients=Clients(failed_login_delay=1)), []
    for _ in range(4):
        guesser, began = rig.log_in(password="wrong"), rig.now
        while not guesser.refusal:
            rig.wait(50)
        waits.append(rig.now - began)
    assert waits == [250, 500, 1000, 1000]


def test_guesses_side_by_side_are_no_faster_and_do_not_slow_other_addresses(rig):
    guessers = [rig.log_in(password=str(n), host="10.0.0.9") for n in range(5)]
    lucky = rig.log_in(host="10.0.0.9")
    assert rig.log_in().is_trading
    rig.wait(1000)
    assert [it.refusal for it in guessers] == [19, 19, None, None, None]
    assert not lucky.is_trading


def test_no_password_is_checked_for_a_connection_that_has_closed(rig):
    rig.is_hashing = False
    _, abandoned, last = [rig.log_in(name) for name in ("ann", "bob", "admin")]
    abandoned.leave()
    for _ in range(2):
        rig.slow_work.pop()()
    rig.settle()
    assert (last.is_trading, rig.slow_work) == (True, [])


def test_max_login_count_counts_connections_and_resumes_too(make_rig):
    rig = make_rig(max_login_count=2)
    first, second = rig.log_in(), rig.log_in()
    assert (refusal(rig), first.talk.day.market.logins) == (20, 2)
    rig.restart()
    assert first.is_trading and second.is_trading
    second.leave()
    assert (first.talk.day.market.logins, refusal(rig)) == (1, None)
    second.come_back()
    assert second.refusal == 20


def test_an_administrator_comes_from_loopback_unless_it_is_given_addresses(rig):
    hosts = "::1", "::ffff:127.0.0.1", "10.1.2.3", "10.2.0.1"
    assert [refusal(rig, "admin", host=host) for host in hosts] == [None, None, 27, 27]
    rig.ydctl(account="admin", set_account={"addresses": "10.1.0.0/16"})
    assert [refusal(rig, "admin", host=host) for host in hosts] == [27, 27, None, 27]
    rig.restart()
    assert [trader.refusal for trader in rig.traders[:2]] == [27, 27]


def test_a_connection_that_does_not_log_in_is_closed_at_the_deadline(make_rig):
    rig = make_rig(clients=Clients(login_deadline=1))
    idle, ann = stranger(rig), rig.log_in()
    rig.wait(900)
    assert not idle.is_closed
    rig.wait(300)
    assert idle.is_closed and ann.talk.login.client == 1 and ann.is_trading


def test_the_oldest_stranger_makes_room_and_no_client_does(make_rig):
    rig = make_rig(clients=Clients(max_before_login=2))
    connection = rig.log_in().transport
    idle = [stranger(rig, is_xtcp) for is_xtcp in (True, False, False)]
    assert [it.is_closed for it in (connection, *idle)] == [False, True, False, False]
    assert rig.log_in("bob").is_trading


def test_a_trader_changes_its_password_and_requests_behind_that_wait_for_it(rig, ann):
    other = rig.log_in()
    assert ann.ask(change_password={"old": "wrong", "new": "new"}).error_no == 23
    assert ann.ask(change_password={"old": PASSWORD, "new": "x" * 1025}).error_no == 111
    rig.is_hashing = False
    calls = ann.ask(change_password={"old": PASSWORD, "new": "new"}), ann.buy()
    assert [call.error_no for call in calls] == [None, None]
    rig.is_hashing = True
    rig.restart()
    assert [call.error_no for call in calls] == [0, 0]
    assert (other.is_trading, refusal(rig), refusal(rig, password="new")) == (True, 19, None)


@pytest.mark.parametrize(
    "reset", [{"change_password": {"new": "new"}}, {"set_account": {"password": "new"}}]
)
def test_a_reset_closes_the_accounts_connections_and_voids_its_tokens(rig, ann, bob, admin, reset):
    assert admin.ask(account="ann", **reset).error_no == 0
    ann.buy()
    rig.wait(200)
    assert (ann.refusal, bob.is_trading, rig.exchange.orders) == (19, True, [])
    assert refusal(rig, password="new") is None


def test_a_change_that_waits_behind_a_reset_does_not_undo_it(rig, ann, admin):
    rig.is_hashing = False
    admin.ask(account="ann", change_password={"new": "the owner's"})
    ann.ask(change_password={"old": PASSWORD, "new": "the thief's"})
    rig.is_hashing = True
    rig.settle()
    assert refusal(rig, password="the owner's") is None


def test_a_client_that_comes_and_goes_cannot_pile_up_passwords_to_hash(rig, ann):
    rig.is_hashing = False
    change = ann.ask(change_password={"old": PASSWORD, "new": "new"})
    for _ in range(5):
        ann.leave()
        ann.come_back()
    assert len(rig.slow_work) == 1
    rig.is_hashing = True
    rig.settle()
    assert change.error_no == 0


def test_a_password_that_is_hashed_as_the_day_turns_belongs_to_neither(rig, ann):
    rig.ydctl(close_day=True)
    rig.ydctl(end_day={})
    rig.is_hashing = False
    ann.ask(change_password={"old": PASSWORD, "new": "new"})
    late = rig.log_in()
    with rig.together():
        rig.open_day()
        while rig.slow_work:
            rig.slow_work.pop()()
    rig.is_hashing = True
    rig.settle()
    assert (late.talk.login.client, rig.state.day.revision) == (1, 0)


def test_a_token_that_is_not_the_clients_resumes_nothing(rig, ann):
    ann.leave()
    ann.talk._token = bytes(32)
    ann.come_back()
    rig.wait(1000)
    assert "does not hold this client's login" in ann.refusal


def test_a_quick_login_gets_the_state_and_none_of_the_story(rig, ann, bob):
    bob.sell()
    ann.buy(volume=3)
    ann.cancel(ann.buy(3100))
    quote = ann.quote()
    conditional = ann.hold(trigger={"watched": 1, "price": 10**10})
    quick = rig.log_in(quick=True)
    assert (quick.frames, quick.statuses) == ([], ["QUEUING"] * 3)
    assert (quick.waiting_conditionals(), quick.day.quotes[0].sys_id) == (
        [conditional.id],
        quote.sys_id,
    )
    rig.restart()
    bob.sell(volume=2)
    assert quick.news() == ["ALL_TRADED 3", "trade 2 at 3200"]
