"""Each test breaks one rule of the product, and the simulator must catch it."""

from collections import Counter, defaultdict, deque
from dataclasses import replace

import pytest

from tests.simulator import faults
from tests.simulator.world import simulate
from ydcluster.rules import election
from ydcluster.rules.node import Node
from ydproto.generated.cluster_pb2 import PRIMARY, PeerMessage
from ydproto.generated.request_pb2 import HeldOrder
from ydserver.clients.door import Door
from ydserver.flow import Flow
from ydserver.held import rules
from ydserver.office import Office
from ydserver.seats import floor
from ydserver.seats.floor import Floor
from ydserver.seats.seat import SeatNews
from ydserver.seats.takeover import Stage, Takeover
from ydserver.trading.decide import reports

MOST_SEEDS = 2000


def assert_caught_as(kind):
    others = Counter()
    for outcome in map(simulate, range(MOST_SEEDS)):
        if outcome.kind == kind:
            print(f"caught by seed {outcome.seed}")
            return
        others[outcome.kind or "passed"] += 1
        assert others["exception"] < 20, f"the mutation itself is broken: {outcome.failure}"
    pytest.fail(f"no seed was caught as {kind!r}: {dict(others)}")


@pytest.fixture
def wrap(monkeypatch):
    """Replaces an attribute by a function that gets the original as its first argument."""

    def decorator(owner, name):
        original = getattr(owner, name)
        return lambda wrapper: monkeypatch.setattr(
            owner, name, lambda *args, **named: wrapper(original, *args, **named)
        )

    return decorator


@pytest.fixture
def seat_out_of_reach(monkeypatch):
    """The only fault: a primary dies as it sends first, and nobody can ask the exchange."""
    for name in ("KINDS", "_LOSING_A_RECORD"):
        monkeypatch.setattr(faults, name, [faults.Storm.die_and_lose_exchange])
    monkeypatch.setattr(faults, "_MOMENTS", dict.fromkeys(faults._MOMENTS, 0) | {"sent first": 1})
    monkeypatch.setattr(faults.Storm, "_strike_anywhere", lambda storm: storm._world._trade())
    monkeypatch.setattr(faults.Storm, "_duration", lambda storm: 3 * faults.TIMEOUT)


def test_notifying_before_the_commit_is_caught(wrap):
    @wrap(Flow, "publish")
    def _(publish, flow):
        flow.is_committed = lambda seq: True
        accounts = publish(flow)
        del flow.is_committed
        return accounts

    assert_caught_as("uncommitted")


def test_promoting_without_taking_the_later_log_is_caught(wrap):
    @wrap(election, "latest_log")
    def _(latest_log, view):
        return latest_log(view) and (view.name, view.last)

    assert_caught_as("lost")


@pytest.mark.slow
def test_accepting_an_old_epoch_is_caught(wrap, monkeypatch):
    # Left to chance, an old primary hardly ever writes before it hears that it is deposed.
    monkeypatch.setattr(faults, "KINDS", [faults.Storm.pause])
    old_epochs = {}

    @wrap(Node, "receive")
    def _(receive, node, message, now):
        if node.role == PRIMARY and message.heartbeat.epoch > node.log.promised:
            return
        if message.HasField("append") and node.role != PRIMARY:
            old_epochs[node, message.sender] = message.append.epoch
            message = PeerMessage.FromString(message.SerializeToString())
            message.append.epoch = max(message.append.epoch, node.log.promised)
        receive(node, message, now)

    @wrap(Node, "step")
    def _(step, node, now):
        messages = step(node, now)
        for message in messages:
            if message.HasField("ack"):
                message.ack.epoch = old_epochs[node, message.to]
        return messages

    assert_caught_as("lost")


def test_resending_an_order_in_doubt_without_asking_the_exchange_is_caught(wrap):
    unread, really_hear = defaultdict(list), Takeover.hear

    @wrap(Takeover, "hear")
    def _(hear, takeover, news):
        if news.logged_on:
            unread[takeover].clear()
            hear(takeover, SeatNews(logged_on=True, replayed=True))
        unread[takeover].append(news)

    @wrap(Takeover, "step")
    def _(step, takeover, now):
        step(takeover, now)
        while takeover.stage is Stage.OPEN and unread[takeover]:
            really_hear(takeover, unread[takeover].pop(0))

    assert_caught_as("placed twice")


def test_forgetting_decided_requests_is_caught(wrap):
    @wrap(Door, "_admit")
    def _(admit, door, session, account, client, *rest, **named):
        state = door._flow.state
        keys = [request.key for request in state.unanswered.values()]
        if in_doubt := [key[2] for key in keys if key[:2] == (account, client) and key[2]]:
            state.day.traders[account].clients[client].last_request = min(in_doubt) - 1
        return admit(door, session, account, client, *rest, **named)

    assert_caught_as("decided twice")


def test_sending_after_a_seat_logon_without_a_fresh_commit_is_caught(wrap):
    @wrap(Takeover, "step")
    def _(step, takeover, now):
        assert hasattr(takeover, "_logon_seq")
        takeover._logon_seq = 0
        step(takeover, now)

    assert_caught_as("unconfirmed")


def test_not_asking_for_the_ticks_that_no_primary_heard_is_caught(wrap):
    @wrap(Takeover, "_logon")
    def _(logon, takeover):
        return logon(takeover)._replace(after_tick=None)

    assert_caught_as("missed")


def test_a_held_order_that_waits_on_after_firing_is_caught(wrap):
    @wrap(rules, "fire")
    def _(fire, *arguments):
        change = fire(*arguments)
        change.held.state = HeldOrder.WAITING
        return change

    assert_caught_as("fired twice")


def test_forgetting_the_id_of_a_deposit_is_caught(wrap):
    @wrap(Office, "administer")
    def _(administer, office, command):
        office._flow.state.day.done.clear()
        administer(office, command)

    assert_caught_as("decided twice")


def test_a_standby_whose_books_drift_is_caught(wrap):
    @wrap(Flow, "_apply")
    def _(apply, flow, record):
        if record.HasField("traded") and flow._node.role != PRIMARY:
            record.traded.commission += 1
        apply(flow, record)

    assert_caught_as("diverged")


def test_a_checkpoint_without_its_untold_notifications_is_caught(wrap):
    @wrap(Flow, "saved")
    def _(saved, flow):
        return (whole := saved(flow)) and replace(whole, untold=deque())

    assert_caught_as("diverged")


def test_not_recovering_an_order_from_its_tag_is_caught(monkeypatch):
    monkeypatch.setattr(reports, "recover", lambda *_: None)
    assert_caught_as("placed twice")


def test_deciding_a_resent_request_before_the_seat_is_read_is_caught(
    monkeypatch, seat_out_of_reach
):
    monkeypatch.setattr(Floor, "is_in_doubt", False)
    assert_caught_as("revived")


def test_sending_first_behind_a_record_that_cannot_be_recovered_is_caught(wrap):
    @wrap(Flow, "may_send")
    def _(may_send, flow, seq):
        flow._unrecoverable.clear()
        return may_send(flow, seq)

    assert_caught_as("unrecoverable")


def test_using_the_local_ids_of_orders_in_doubt_again_is_caught(monkeypatch, seat_out_of_reach):
    monkeypatch.setattr(floor, "MOST_AHEAD", 0)
    assert_caught_as("placed twice")


def test_sending_first_without_a_tag_is_caught(monkeypatch):
    monkeypatch.setattr(Flow, "tag", lambda *_: b"")
    assert_caught_as("uncommitted")
