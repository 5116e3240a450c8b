"""Each of an administrator's requests, who may make it, and the rules that act by themselves."""

import pytest

from tests.server.day import BALANCE, COPPER, INSTRUMENTS, PASSWORD
from ydops.backoffice.tables import accounts as tables
from ydproto.enums import AlterMoney, Offset, RightSource, TradingRight
from ydproto.generated.day_pb2 import Fact, Instrument, RiskRule
from ydproto.units import RATE_SCALE, to_units
from ydserver.trading import accounts

DEPOSIT = {"type": AlterMoney.DEPOSIT, "amount": to_units(500)}
DOUBLE_MARGIN = {"rate": {"scope": {"product": "rb"}, "long": {"by_money": RATE_SCALE // 5}}}
FOR_ADMINISTRATORS = {
    "alter_money": DEPOSIT,
    "update_margin": DOUBLE_MARGIN,
    "set_message_limit": {"max_messages": 5},
    "set_shares": {},
    "set_account": {"is_admin": True, "password": "mine"},
    "set_app": {"id": "app", "auth_code_hash": bytes(32)},
    "stop": {},
    "clear_missing": 1,
    "survey": {},
}
FOR_ANYONE = {
    "change_password": {"old": PASSWORD, "new": "mine"},
    "select_connections": {"exchange": "SHFE"},
    "set_right": {"source": RightSource.USER_TEMP, "right": TradingRight.FORBIDDEN},
    "cancel_all": {},
    "confirm_statement": True,
    "hold": {"hedge": 1, "volume": 1, "trigger": {"on_open": True}},
    "change_held": {"id": 1},
}


@pytest.mark.parametrize("about", ["", "bob", "*", "nobody"])
def test_a_trader_can_administer_nothing_and_touch_no_other_account(rig, ann, bob, about):
    bob.buy()
    for kind, terms in (FOR_ADMINISTRATORS | (FOR_ANYONE if about else {})).items():
        error_no = ann.ask(account=about, **{kind: terms}).error_no
        assert error_no == (22 if kind == "change_password" else 26), kind
    assert (rig.state.day.revision, bob.news()) == (0, ["QUEUING 0, answers 1"])


def test_only_ydctl_closes_and_opens_a_day(admin):
    assert [admin.ask(close_day=True).error_no, admin.ask(end_day={}).error_no] == [26, 26]
    assert admin.ask(open_day={}).error_no == admin.ask().error_no == 109


def test_money_moves_and_the_account_and_the_flow_say_who_moved_it(rig, ann, admin):
    assert admin.ask(account="ann", alter_money=DEPOSIT).error_no == 0
    decided = rig.records()[-1].decided
    assert (decided.by, decided.what, decided.about) == ("admin at 127.0.0.1", "alter_money", "ann")
    assert (ann.news(), ann.ledger.balance) == (["funds"], to_units(BALANCE + 500))
    assert admin.ask(account="ann", alter_money={"type": 99}).error_no == 61
    assert admin.ask(account="nobody", alter_money=DEPOSIT).error_no == 5


def test_a_request_with_an_id_takes_effect_once_whoever_repeats_it(rig, admin):
    deposit = {"id": "slip 7", "account": "ann", "alter_money": DEPOSIT}
    assert not rig.ydctl(**deposit).repeated
    rig.restart()
    assert rig.ydctl(**deposit).repeated and admin.ask(**deposit).repeated
    assert rig.ydctl(**deposit | {"account": "bob"}).error_no == 109
    assert rig.ydctl(**deposit | {"id": "x" * 65}).error_no == 109
    assert [rig.ledger(n).funds.deposit for n in range(2)] == [to_units(500), 0]


def test_a_refused_request_does_not_use_up_its_id_and_a_traders_is_not_kept(rig, ann):
    assert rig.ydctl(id="1", account="nobody", alter_money=DEPOSIT).error_no == 5
    ann.ask(id="1", cancel_all={})
    assert rig.ydctl(id="1", account="ann", alter_money=DEPOSIT).error_no == 0


def test_a_rate_for_everybody_reaches_an_account_that_is_opened_later(rig, ann):
    ann.buy()
    assert rig.ydctl(update_margin=DOUBLE_MARGIN).error_no == 0
    rig.ydctl(account="cat", set_account={"create": True, "password": "x", "balance": 10**12})
    cat = rig.log_in("cat", password="x")
    cat.buy()
    assert ann.ledger.margin == cat.ledger.margin == to_units(6400)


def test_a_trader_can_tighten_its_own_right_but_not_lift_the_brokers(ann, admin):
    def set_right(who, source, right):
        return who.ask(account="ann", set_right={"source": source, "right": right}).error_no

    assert set_right(ann, RightSource.USER_TEMP, TradingRight.CLOSE_ONLY) == 0
    assert ann.buy().error_no == 10
    set_right(admin, RightSource.ADMIN_TEMP, TradingRight.FORBIDDEN)
    set_right(ann, RightSource.USER_TEMP, TradingRight.ALLOW)
    assert (set_right(ann, RightSource.ADMIN_TEMP, 0), ann.buy().error_no) == (82, 10)
    set_right(admin, RightSource.ADMIN_TEMP, TradingRight.ALLOW)
    assert ann.buy().error_no == 0


def test_message_limits_and_shares_reach_the_account(make_rig):
    fund = Instrument(ref=len(INSTRUMENTS), id="510050", kind=Instrument.UNDERLYING, tick=1)
    rig = make_rig(instruments=[*INSTRUMENTS, fund])
    ann = rig.log_in()
    rig.ydctl(account="ann", set_message_limit={"max_messages": 5})
    rig.ydctl(account="ann", set_shares={"instrument": fund.ref, "held": 300})
    assert (ann.news(), ann.ledger.shares[fund.ref].held) == (["message_limit", "shares"], 300)
    assert rig.ydctl(account="ann", set_shares={"instrument": 0}).error_no == 70


def test_no_more_accounts_are_added_than_the_next_days_files_may_hold(rig, monkeypatch):
    assert accounts.MAX_ACCOUNTS == tables.MAX_ACCOUNTS
    monkeypatch.setattr(accounts, "MAX_ACCOUNTS", len(rig.state.day.traders) + 1)
    new = {"create": True, "password": "secret"}
    assert [rig.ydctl(account=name, set_account=new).error_no for name in "xy"] == [0, 7]


def test_an_account_gets_a_name_and_a_group_only_from_level_3(rig):
    assert rig.ydctl(account="ann", set_account={"name": "安", "group": "vip"}).error_no == 0
    assert rig.ydctl(account="ann", set_account={"group": ""}).error_no == 0
    account = rig.state.day.traders[rig.state.day.account_refs["ann"]].ledger.account
    assert (account.name, account.group) == ("安", "")
    rig.state.level = 2
    assert "needs feature level 3" in rig.ydctl(account="ann", set_account={"name": "A"}).reason


def test_new_settings_hold_at_once_and_no_client_sees_a_hash(rig, ann, admin):
    admin.ask(account="ann", set_account={"max_order_count": 1})
    assert [ann.buy().error_no for _ in range(3)] == [0, 36, 36]
    admin.ask(account="ann", set_account={"max_order_count": -1})
    assert (ann.buy().error_no, admin.ask(survey={}).error_no) == (0, 0)
    assert b"hash of" not in b"".join(ann.frames + admin.frames)
    assert rig.log_in(quick=True).ledger.account.password_hash == ""


@pytest.mark.parametrize(
    ("account", "terms", "error_no"),
    [
        ("ann", {"create": True, "password": "x"}, 5),
        ("*", {"create": True, "password": "x"}, 109),
        ("new\nline", {"create": True, "password": "x"}, 109),
        ("cat", {"create": True}, 109),
        ("cat", {"create": True, "password": ""}, 111),
        ("ann", {"balance": 1}, 109),
        ("ann", {"flags": 1024}, 109),
        ("ann", {"addresses": "10.0.0.0/99"}, 109),
        ("ann", {"addresses": "fe80::1%" + "x" * 70_000}, 109),
    ],
    ids=range(9),
)
def test_wrong_settings_change_nothing(rig, account, terms, error_no):
    assert rig.ydctl(account=account, set_account=terms).error_no == error_no
    assert rig.state.day.revision == 0


def test_a_survey_lists_the_accounts_page_by_page(make_rig):
    more = [Fact(account=ref, opened={"ref": ref, "id": f"n{ref}"}) for ref in range(3, 120)]
    rig = make_rig(*more)
    rig.log_in().buy()
    first = rig.log_in("admin").ask(survey={}).overview
    rest = rig.ydctl(survey={"first_account": first.next_account}).overview
    assert [it.account.ref for it in (*first.accounts, *rest.accounts)] == list(range(120))
    [one] = rig.ydctl(account="ann", survey={}).overview.accounts
    assert (one.working, one.logins, one.margin) == (1, 1, to_units(3200))


def test_a_broker_may_require_the_statement_to_be_confirmed(make_rig):
    rig = make_rig(trading={"require_statement_confirmed": True})
    ann, bob = rig.log_in(), rig.log_in("bob")
    assert ann.buy().error_no == ann.quote().error_no == 400
    ann.ask(confirm_statement=True)
    confirmed_at = rig.wall_time
    rig.restart()
    ann.ask(confirm_statement=True)
    assert (ann.buy().error_no, bob.buy().error_no) == (0, 400)
    assert ann.ledger.confirmed_at == confirmed_at


def test_a_risk_rule_restricts_after_the_event_and_not_again_once_it_is_overruled(make_rig):
    rig = make_rig(Fact(risk_rule=RiskRule(type=1019, target="rb2505", int1=2)))
    ann = rig.log_in()
    assert "risk_rule" not in ann.talk.day.facts
    rig.exchange.tick(3200, 3199, 3200)
    ann.buy(volume=2)
    assert (ann.news()[-1], ann.buy().error_no) == ("right", 10)
    assert ann.sell(3300, offset=Offset.CLOSE_TODAY).error_no == 0
    assert ann.buy(78_000, instrument=COPPER).error_no == 0
    lifted = {"scope": {"instrument": "rb2505"}, "source": RightSource.ADMIN_TEMP}
    rig.ydctl(account="ann", set_right=lifted)
    rig.restart()
    assert [ann.buy().error_no for _ in range(2)] == [0, 0]


def test_a_warning_is_logged_once_and_shown_in_the_survey(make_rig, caplog):
    rig = make_rig(Fact(risk_rule=RiskRule(type=3, target="rb", int1=1, value=500_000)))
    ann = rig.log_in()
    for _ in range(3):
        ann.cancel(ann.buy())
    rig.wait(500)
    warning = "rb: 3 of 3 orders were cancelled"
    assert rig.ydctl(account="ann", survey={}).overview.accounts[0].warnings == [warning]
    assert caplog.text.count(warning) == 1
