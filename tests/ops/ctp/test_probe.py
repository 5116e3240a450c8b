"""`ydctl ctp probe` tells apart the ways in which the simulated front can be set to behave."""

import json

import pytest

from tests.ctp_front import front as front
from tests.ops.ctp.conftest import ydctl
from ydops.ctp.findings import Findings
from ydops.lab.ctp import running_front
from ydproto.errors import SetupError

needs_binding = pytest.mark.ctp
IMPATIENT = {"answer_timeout": 8}
"""For a front that leaves something unanswered."""


@pytest.fixture
def probe(front, seats_file):
    def probe(*flags, options=None, **switches):
        front.set(**switches)
        path = seats_file(front, **options or {})
        return json.loads(ydctl("-c", path, "ctp", "probe", "--json", *flags))

    return probe


@needs_binding
def test_front_that_lists_sessions_gets_the_query_fence_and_no_order(front, probe, tmp_path):
    found = probe("--save", tmp_path / "callbacks.jsonl", silence_ms=3000, linger_ms=500)
    assert (found["fence"], found["warnings"], found["single_session"]) == ("query", [], False)
    assert found["ends_after_close"] is not None and found["ends_after_silence"] > 2
    assert found["marker_is_last"] and found["same_numbers"]
    assert (found["memo"], found["queue_is_carried_out"]) == ({}, None)
    assert not {"ReqOrderInsert", "ReqSettlementInfoConfirm"} & set(front.calls())
    saved = (tmp_path / "callbacks.jsonl").read_text()
    names = {json.loads(line)["name"] for line in saved.splitlines()}
    assert {"OnRspUserLogin", "OnRspQryUserSession", "OnErrRtnOrderAction"} <= names
    assert "secret" not in saved


@needs_binding
def test_front_with_one_session_gets_that_fence_and_shows_where_memos_come_back(front, probe):
    switches = {"max_sessions": 1, "numbers": "differ", "memo_in": ["queries", "refusals"]}
    confirming = {"confirm_statement": True}
    found = probe("--wait=0", "--order=rb2505", options=confirming, **switches)
    assert (found["fence"], found["same_numbers"]) == ("single_session", False)
    assert found["memo"] == {"refusals": True, "reports": True, "replays": False, "queries": True}
    events = [json.loads(line) for line in front.audit.read_text().splitlines()]
    assert [(it["price"], it["volume"]) for it in events if it["event"] == "order"] == [(2880, 1)]


@needs_binding
@pytest.mark.parametrize("user_sessions", ["stale", "refused"])
def test_front_that_cannot_show_a_sessions_end_gets_no_fence(probe, user_sessions):
    found = probe("--wait=0.3", user_sessions=user_sessions, numbers="none")
    assert (found["fence"], found["has_numbers"]) == ("none", False)
    assert found["may_query"] == (user_sessions == "stale")


@needs_binding
@pytest.mark.parametrize("marker", ["dialog", "early"])
def test_marker_that_proves_nothing_is_a_warning(probe, marker):
    switches = {"marker": marker, "stream_lag_ms": 500}
    found = probe("--wait=0", options=IMPATIENT, **switches)
    assert found["warnings"] == ["the seat cannot tell when a replay is complete"]


@needs_binding
@pytest.mark.parametrize("queued", ["dropped", "carried_out"])
def test_burst_shows_what_becomes_of_waiting_requests(probe, queued):
    found = probe("--wait=0", "--burst", queued=queued, requests_per_second=6)
    assert found["queue_is_carried_out"] == (queued == "carried_out")


@needs_binding
def test_second_sessions_go_to_the_other_front(probe, tmp_path):
    with running_front(tmp_path / "other") as other:
        probe("--wait=0", "--other-front", other.url.removeprefix("tcp://"), options=IMPATIENT)
        assert other.calls()["ReqUserLogin"] == 2


@needs_binding
def test_one_of_several_seats_must_be_named(front, seats_file):
    path = seats_file(front, [("me", "1001"), ("you", "1002")])
    with pytest.raises(SetupError, match="--seat: 1001, 1002"):
        ydctl("-c", path, "ctp", "probe")
    ydctl("-c", path, "ctp", "probe", "--seat=1002", "--wait=0", "--save", path.with_name("saved"))
    assert '"UserID": "1002"' in path.with_name("saved").read_text()


@needs_binding
def test_wrong_password_is_tried_once(front, probe):
    with pytest.raises(SetupError, match=r"error 3 .*\n.*lock the user"):
        probe(options={"password": "wrong"})
    assert front.calls()["ReqUserLogin"] == 1


@needs_binding
def test_order_does_not_confirm_the_statement_unasked(front, probe):
    with pytest.raises(SetupError, match="confirm_statement"):
        probe("--order=rb2505")
    assert "ReqSettlementInfoConfirm" not in front.calls()


def test_findings_in_words_end_with_the_fence_and_what_it_does_not_cover():
    found = Findings(single_session=True, ends_after_close=0.5, silence_limit=180)
    found.requests_per_second, found.queue_is_carried_out = 6, True
    found.marker_is_private = found.marker_is_last = found.queue_outlives_fence = True
    text = "\n".join(found.lines())
    assert "ended after 0.5 s, and a silent one not within 180 s" in text
    assert 'Set fence = "single_session".\nA failover is not safe here: an old session' in text


def test_limit_that_other_programs_have_filled_is_no_single_session():
    assert Findings(single_session=True, other_sessions=5, ends_after_close=0).fence == "none"
