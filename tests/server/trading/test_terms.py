"""Rates, limits, risk rules and instruments that change during the day, and groups."""

import pytest

from tests.server import day
from tests.server.day import CALL, COPPER, INSTRUMENTS, PASSWORD, REBAR
from tests.server.rig import Rig
from ydbooks.reference.terms import copy_of
from ydops.backoffice.day.carry_over import carried_terms
from ydproto.enums import OrderFlag
from ydproto.errors import ErrorNo
from ydproto.generated.day_pb2 import Fact, Instrument
from ydproto.generated.exchange_pb2 import MarketDay
from ydproto.layouts import QuoteRequestNotice
from ydproto.units import RATE_SCALE, to_float, to_units
from ydserver.trading import terms

RB = {"product": "rb"}
WORTH = 32_000  # of one lot at 3200
NEW = len(INSTRUMENTS)


def margin(percent, scope=RB):
    rate = {"by_money": RATE_SCALE * percent // 100}
    return {"scope": scope, "long": rate, "short": rate}


def fee(yuan, **more):
    return {"fee_rate": {"scope": RB, "open": {"by_volume": to_units(yuan)}, **more}}


def like(ref, /, **changes):
    instrument = copy_of(INSTRUMENTS[ref])
    instrument.MergeFrom(Instrument(**changes))
    return instrument


def later_rebar(**changes):
    return like(REBAR, **{"ref": NEW, "id": "rb2610"} | changes)


def change(rig, *put, drop=(), **whom):
    answer = rig.ydctl(change={"put": put, "drop": drop}, **whom)
    assert (answer.error_no, answer.reason) == (0, "")


def percent(trader):
    return trader.ledger.margin_rate(REBAR, 1).long.by_money * 100 / RATE_SCALE


@pytest.fixture(params=[True, False], ids=["send-first", "commit-first"])
def start(request):
    """Makes a rig. At the end it fails over, and every kind of login must agree with it."""
    made = []

    def start(*facts, **settings):
        made.append(Rig(facts, trading={"send_first": request.param}, **settings))
        return made[0]

    yield start
    [rig] = made
    rig.assert_all_agree()
    for from_checkpoint in (True, False):
        rig.restart(from_checkpoint=from_checkpoint)
        for name in list(rig.state.day.account_refs):
            for quick in (False, True):
                client = rig.log_in(name, quick=quick)
                kept = rig.ledger(client.ledger.account.ref)
                assert client.ledger.catalog.instruments == kept.catalog.instruments
                assert client.ledger.margin_rate(REBAR, 1) == kept.margin_rate(REBAR, 1)
                assert client.ledger.fee_rate(REBAR, 1) == kept.fee_rate(REBAR, 1)
                caps = [[it[0] for it in e.holding(REBAR, 1).caps] for e in (client.ledger, kept)]
                assert caps[0] == caps[1]
        rig.assert_all_agree()


def test_a_margin_rate_for_everybody_leaves_an_accounts_own_rate_alone(start):
    rig = start(Fact(account=0, margin_rate=margin(30)))
    ann, bob = rig.log_in("ann"), rig.log_in("bob")
    ann.buy(), bob.sell()
    assert rig.ydctl(account="*", update_margin={"rate": margin(12)}).error_no == 0
    assert [to_float(it.ledger.margin) for it in (ann, bob)] == [WORTH * 0.30, WORTH * 0.12]
    carried = [
        (f.HasField("account"), f.margin_rate.long.by_money) for f in carried_terms(rig.state.day)
    ]
    assert carried == [(False, RATE_SCALE * 12 // 100), (True, RATE_SCALE * 30 // 100)]
    change(rig, drop=[{"margin_rate": {"scope": RB}}], account="ann")
    assert to_float(ann.ledger.margin) == WORTH * 0.12


def test_a_day_of_earlier_rules_keeps_its_figures_and_its_terms(monkeypatch):
    whole = day.day_parts
    monkeypatch.setattr(day, "day_parts", lambda *arguments: whole(*arguments, rules=2))
    rig = Rig([Fact(account=0, margin_rate=margin(30))])
    ann = rig.log_in("ann")
    rig.ydctl(account="*", update_margin={"rate": margin(12)})
    assert percent(ann) == percent(rig.log_in("ann", quick=True)) == 12
    for refused in (
        rig.ydctl(change={"put": [fee(1)]}),
        rig.ydctl(group="vip", update_margin={"rate": margin(12)}),
    ):
        assert refused.error_no == ErrorNo.NOT_PROPER_TIME and "upgraded" in refused.reason
    rig.assert_all_agree()


def test_an_account_takes_its_groups_rates_and_hears_of_no_other_groups(start):
    rig = start(
        Fact(margin_rate=margin(20, {"instrument": "rb2505"})),
        Fact(group="vip", margin_rate=margin(15)),
        Fact(group="risky", margin_rate=margin(40)),
        Fact(account=1, margin_rate=margin(33)),
        group="vip",
    )
    ann, bob = rig.log_in("ann"), rig.log_in("bob")
    ann.buy(), bob.sell()
    assert (percent(ann), percent(bob), percent(rig.log_in("admin"))) == (15, 33, 20)
    ann.news()
    change(rig, fee(7), group="risky")
    rig.ydctl(group="risky", update_margin={"rate": margin(45)})
    assert ann.news() == [] and "risky" not in ann.ledger.catalog.groups

    wanted = {"create": True, "password": PASSWORD, "balance": to_units(10**6), "group": "risky"}
    assert rig.ydctl(account="cat", set_account=wanted).error_no == 0
    cat = rig.log_in("cat")
    cat.buy(), bob.sell()
    assert (to_float(cat.ledger.margin), to_float(cat.ledger.commission_paid)) == (WORTH * 0.45, 7)

    for group, expected in (("risky", 45), ("", 20), ("vip", 15), ("risky", 45)):
        rig.ydctl(account="ann", set_account={"group": group})
        assert to_float(ann.ledger.margin) == WORTH * expected / 100
        rig.assert_all_agree()


def test_a_new_fee_holds_for_later_trades_and_nothing_stays_reserved(start):
    rig = start(Fact(**fee(2, per_order=to_units(1))))
    ann, bob = rig.log_in("ann"), rig.log_in("bob")
    ann.buy(volume=2), bob.sell()
    change(rig, fee(5, per_order=to_units(3)))
    bob.sell()
    assert [trade.commission for trade in ann.day.trades] == [2, 5]
    assert (to_float(ann.ledger.commission_paid), ann.ledger.totals.reserved_fees) == (10, 0)


@pytest.mark.parametrize("scope", [RB, {"instrument": "rb2505"}, {"exchange": "SHFE"}, {}])
@pytest.mark.parametrize("whom", [{}, {"account": "ann"}, {"group": "vip"}])
def test_a_new_limit_counts_what_was_done_before_it_and_can_be_taken_back(start, scope, whom):
    rig = start(group="vip")
    ann, bob = rig.log_in("ann"), rig.log_in("bob")
    ann.buy(volume=2), bob.sell(volume=2)
    resting = ann.buy(3100)
    change(rig, {"limit": {"scope": scope, "position": 4}}, **whom)
    assert ann.buy(3100, 2).error_no == ErrorNo.POSITION_LIMIT_EXCEEDED
    ann.cancel(resting)
    assert [ann.buy(3100, 2).error_no, ann.buy(3100).error_no] == [
        0,
        ErrorNo.POSITION_LIMIT_EXCEEDED,
    ]
    change(rig, drop=[{"limit": {"scope": scope}}], **whom)
    assert ann.buy(3100).error_no == 0


def test_new_risk_rules_refuse_and_restrict_and_a_client_sees_only_those_that_refuse(start):
    rig = start()
    ann, bob = rig.log_in("ann"), rig.log_in("bob")
    ann.buy(volume=3), bob.sell(volume=3)
    largest = {"risk_rule": {"type": 13, "target": "rb", "int1": 2}}
    opened = {"type": 1022, "target": "rb"}
    change(rig, largest, {"risk_rule": opened | {"int1": 4}})
    assert ann.buy(volume=3).error_no == ErrorNo.INVALID_ORDER_VOLUME
    ann.buy(), bob.sell()
    assert ann.ledger.right(REBAR) == 1
    for client in (ann, rig.log_in("ann", quick=True)):
        assert list(client.ledger.catalog.terms.rules) == [(13, "rb")]

    change(rig, {"risk_rule": opened | {"int1": 6}})
    rig.ydctl(account="ann", set_right={"scope": RB, "source": 2, "right": 0})
    ann.buy(), bob.sell()
    assert ann.ledger.right(REBAR) == 0
    ann.buy(), bob.sell()
    assert ann.ledger.right(REBAR) == 1


def test_an_instrument_is_listed_and_limit_prices_are_widened_while_a_client_trades(start):
    rig = start()
    ann, bob = rig.log_in("ann"), rig.log_in("bob")
    high = to_float(INSTRUMENTS[REBAR].upper_limit) + 10
    assert ann.buy(instrument=NEW).error_no == ErrorNo.INVALID_INSTRUMENT
    assert ann.buy(high).error_no == ErrorNo.PRICE_OUT_OF_LIMIT
    wider = like(REBAR, upper_limit=to_units(high))
    listed = [wider, *INSTRUMENTS[1:], later_rebar()]
    rig.exchange.steer(relist=MarketDay(trading_day=day.TODAY, instruments=listed))
    told = []
    rig.links["oms"].listed = told.append
    change(rig, {"instrument": wider}, {"instrument": later_rebar()})
    ann.buy(instrument=NEW), bob.sell(instrument=NEW)
    assert ann.buy(high).error_no == 0
    assert [trade.instrument for trade in ann.day.trades] == ["rb2610"]
    assert told == [["rb2610"]]
    reference = ann.day.reference
    assert reference.instruments["rb2505"].upper_limit == high
    assert reference.products["rb"].instruments == ("rb2505", "rb2610")


def test_a_request_for_quote_in_a_new_instrument_ends_no_clients_connection(rig):
    ann, bob, old = rig.log_in("ann"), rig.log_in("bob"), rig.log_in("ann", level=2)
    call = like(CALL, ref=NEW, id="m2505-C-2950", strike=to_units(2950))
    rig.exchange.steer(relist=MarketDay(trading_day=day.TODAY, instruments=[*INSTRUMENTS, call]))
    ann.talk.day.market.on_quote_request(QuoteRequestNotice(NEW, 0, 1, 1))  # ahead of the listing
    change(rig, {"instrument": call})
    for ref in (CALL, NEW):
        assert bob.buy(0, 0, instrument=ref, flag=OrderFlag.REQUEST_FOR_QUOTE).error_no == 0
    asked = [list(client.talk.day.market.quote_requests) for client in (ann, old)]
    assert asked == [[INSTRUMENTS[CALL].id, call.id], [INSTRUMENTS[CALL].id]]


def test_overnight_a_relative_rate_stays_relative_and_a_side_not_given_stays_the_exchanges(rig):
    rate = {"scope": RB, "long": {"by_money": RATE_SCALE * 3 // 100}, "is_relative": True}
    assert rig.ydctl(account="ann", update_margin={"rate": rate, "hedges": 2}).error_no == 0
    expected = rate | {"scope": {"instrument": "rb2505"}, "hedge": 1}
    assert list(carried_terms(rig.state.day)) == [Fact(account=0, margin_rate=expected)]


WRONG = {
    "keeps its multiple": {"instrument": like(REBAR, multiple=5)},
    "keeps its ref": {"instrument": like(REBAR, ref=COPPER)},
    "upper limit below": {"instrument": like(REBAR, upper_limit=1)},
    "out of turn": {"instrument": later_rebar(ref=NEW + 1)},
    "only a new day can add": {"instrument": later_rebar(exchange="LME")},
    "not listed": {"instrument": later_rebar(underlying=NEW)},
    "malformed": {"instrument": later_rebar(tick=-1)},
    "out of range": {"instrument": later_rebar(open_fee={"by_volume": -1})},
    "a fee_rate is wrong": fee(-1),
    "a limit is wrong": {"limit": {"scope": {"product": "nothing"}}},
    "a funds cannot": {"funds": {"deposit": 1}},
    "names an owner": fee(1) | {"account": 1},
    "at most 4096 bytes": {"risk_rule": {"target": "x" * 5000}},
}


@pytest.mark.parametrize("reason", WRONG)
def test_a_wrong_change_is_refused_whole(rig, reason):
    answer = rig.ydctl(change={"put": [fee(9), WRONG[reason]]})
    assert answer.error_no == ErrorNo.FIELD_ERROR and reason in answer.reason
    assert (rig.state.day.revision, list(rig.state.day.catalog.terms.facts())) == (0, [])


def test_only_ydctl_changes_terms_and_only_so_often_and_only_in_an_open_day(
    rig, admin, monkeypatch
):
    wanted = {"put": [fee(1)]}
    assert admin.ask(change=wanted).error_no == admin.ask(list_terms={}).error_no == 26
    assert rig.ydctl(group="vip", stop={}).error_no == ErrorNo.FIELD_ERROR
    assert rig.ydctl(account="ann", change={"put": [{"instrument": later_rebar()}]}).error_no
    monkeypatch.setattr(terms, "MAX_CHANGES", 1)
    assert [rig.ydctl(change=wanted).error_no for _ in range(2)] == [0, ErrorNo.MEMORY_EXCEED]
    rig.ydctl(close_day=True), rig.ydctl(end_day={})
    assert rig.ydctl(change=wanted).error_no == ErrorNo.NOT_PROPER_TIME


def test_terms_are_listed_in_pages_without_a_record_or_a_password_hash(monkeypatch):
    given = [Fact(**fee(1)), Fact(group="vip", **fee(2)), Fact(account=1, **fee(3))]
    rig = Rig(given)
    monkeypatch.setattr(terms, "_PAGE", 3)
    seq, pages = rig.state.seq, [rig.ydctl(list_terms={}).terms]
    while pages[-1].HasField("next"):
        pages.append(rig.ydctl(list_terms=pages[-1].next).terms)
    facts = [fact for page in pages for fact in page.facts]
    assert [it for it in facts if it.HasField("fee_rate")] == given
    assert [it.instrument for it in facts if it.HasField("instrument")] == list(INSTRUMENTS)
    accounts = [it.opened for it in facts if it.HasField("opened")]
    assert [(it.id, it.password_hash) for it in accounts] == [(it, "") for it in day.ACCOUNTS]
    assert rig.state.seq == seq and max(len(page.facts) for page in pages) == 3
