"""Each test breaks one rule of the product, and the simulator must catch it."""

from collections import Counter, defaultdict

import pytest

from tests.simulator.world import simulate
from ydcluster.rules import election
from ydcluster.rules.node import Node
from ydproto.generated.cluster_pb2 import PRIMARY, PeerMessage
from ydserver.clients.door import Door
from ydserver.flow import Flow
from ydserver.seats.seat import SeatNews
from ydserver.seats.takeover import Stage, Takeover

MOST_SEEDS = 2000


def assert_caught_as(kind, first=0):
    """`first` only shortens the search for a rare fault. Run with -s to see a better one."""
    others = Counter()
    for outcome in map(simulate, range(first, first + MOST_SEEDS)):
        if outcome.kind == kind:
            print(f"caught by seed {outcome.seed}")
            return
        others[outcome.kind or "passed"] += 1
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


def test_accepting_an_old_epoch_is_caught(wrap):
    old_epochs = {}

    @wrap(Node, "receive")
    def _(receive, node, message, now):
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

    assert_caught_as("lost", first=1387)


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
        state = door._state
        in_doubt = [key[2] for key in state.unanswered if key[:2] == (account, client)]
        if in_doubt:
            state.traders[account].clients[client].last_request = min(in_doubt) - 1
        admit(door, session, account, client, *rest, **named)

    assert_caught_as("decided twice")


def test_sending_after_a_seat_logon_without_a_fresh_commit_is_caught(wrap):
    @wrap(Takeover, "step")
    def _(step, takeover, now):
        assert hasattr(takeover, "_logon_seq")
        takeover._logon_seq = 0
        step(takeover, now)

    assert_caught_as("unconfirmed")
