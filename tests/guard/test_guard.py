"""The guard fences a silent ydServer, and carries operators' commands to it."""

import asyncio
import socket
from unittest.mock import Mock

import pytest

from tests.system.monitoring import eventually
from ydcluster import daemon
from ydcluster.transport.link import Link
from ydguard.commands import MAX_UNDER_WAY, Commands
from ydguard.guard import Guard
from ydproto.framing import MAX_MESSAGE
from ydproto.generated.cluster_pb2 import (
    PRIMARY,
    STANDBY,
    Command,
    CommandReply,
    GuardMessage,
    PeerMessage,
)


@pytest.mark.parametrize(
    ("role", "arbiters_epoch", "is_killed"),
    [(PRIMARY, 3, True), (PRIMARY, 2, False), (STANDBY, 3, False)],
)
async def test_a_superseded_primary_is_killed_by_its_last_heartbeat_though_no_report_followed(
    make_cluster, monkeypatch, role, arbiters_epoch, is_killed
):
    config, now = make_cluster().config, 0
    monkeypatch.setattr(daemon, "now", lambda: now)
    monkeypatch.setattr("ydcluster.logs.follow_epoch", lambda _: None)
    guard, link, server = Guard(config, config.hosts["a"]), Mock(), Mock()
    guard._server = server
    guard._from_server(link, GuardMessage(report={"stance": {"role": STANDBY, "epoch": 1}}))
    beat = PeerMessage(sender="a", to="arb", heartbeat={"role": role, "epoch": 2})
    guard._from_server(link, GuardMessage(peer=beat))
    guard._from_peer(PeerMessage(sender="arb", to="a", heartbeat={"epoch": arbiters_epoch}))
    while now <= config.timing.timeout:
        now += config.timing.heartbeat
        guard.watch()
    assert server.kill.called == is_killed


@pytest.fixture
async def carried():
    """Starts a command; and the commands that have reached ydServer's end of the socket."""
    commands, arrived = Commands(), []
    guard, server = Link(print), Link(lambda message: arrived.append(message.command))
    for link, end in zip((guard, server), socket.socketpair(), strict=True):
        await link.open(end)

    def start(text):
        return asyncio.create_task(commands.carry(Command(administer=text), guard))

    return commands, start, arrived


async def test_replies_find_their_commands_in_any_order(carried):
    commands, start, arrived = carried
    calls = [start(b"%d" % number) for number in range(MAX_UNDER_WAY)]
    assert (await start(b"one more")).refusal == "64 other commands are under way"
    await eventually(lambda: len(arrived) == MAX_UNDER_WAY)
    for command in reversed(arrived):
        commands.answer(CommandReply(ticket=command.ticket, answer=command.administer))
    assert [int(reply.answer) for reply in await asyncio.gather(*calls)] == [*range(MAX_UNDER_WAY)]


async def test_a_caller_that_gives_up_frees_its_place_and_a_death_fails_the_rest(carried):
    commands, start, arrived = carried
    calls = [start(b"") for _ in range(MAX_UNDER_WAY)]
    await eventually(lambda: len(arrived) == MAX_UNDER_WAY)
    calls.pop(0).cancel()
    calls.append(start(b""))
    await eventually(lambda: len(arrived) > MAX_UNDER_WAY)
    commands.answer(CommandReply(ticket=arrived[0].ticket))
    commands.fail_all("a has lost its ydServer")
    assert all("may or may not" in reply.refusal for reply in await asyncio.gather(*calls))


async def test_a_command_too_big_for_the_socket_never_reaches_ydserver(carried):
    _, start, _ = carried
    assert "is over" in (await start(bytes(MAX_MESSAGE))).refusal
