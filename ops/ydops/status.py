"""`ydctl status`: what each node reports, beside what it should be, and why."""

import asyncio
from collections.abc import Callable

import msgspec
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ydcluster import rpc
from ydcluster.config import Address, Config, Host
from ydcluster.rpc import grpc
from ydcluster.rules.peer import ARBITER_NAME
from ydproto.errors import SetupError
from ydproto.generated.cluster_pb2 import DOWN, PRIMARY, HostReport, Nothing, Role
from ydproto.generated.cluster_pb2_grpc import ControlStub

_ASK_SECONDS = 1.0


class NodeStatus(msgspec.Struct):
    role: str
    should_be: str
    why: str
    epoch: int | None
    last_seq: int | None
    committed: int | None
    metrics: str


class ServerStatus(NodeStatus):
    guard_pid: int | None
    server_pid: int | None
    seat: str | None
    clients: int | None


class ArbiterStatus(NodeStatus):
    pid: int | None


class Status(msgspec.Struct):
    epoch: int
    primary: str | None
    """Only one that can commit."""
    trading: bool
    can_fail_over: bool
    paused: bool
    testing: bool
    why: str
    nodes: dict[str, ServerStatus | ArbiterStatus]

    def server(self, name: str | None) -> ServerStatus:
        node = self.nodes[name or ""]
        assert isinstance(node, ServerStatus)
        return node

    @property
    def is_whole(self) -> bool:
        return self.trading and (self.can_fail_over or len(self.nodes) == 1)


async def ask(config: Config, host: Host) -> tuple[Address, HostReport] | str:
    """The host's report and the address that gave it, or why there is none."""
    for address in host.peer:
        async with rpc.channel(config, address) as channel:
            try:
                report = await ControlStub(channel).Describe(Nothing(), timeout=_ASK_SECONDS)
            except grpc.aio.AioRpcError as error:
                silent = error.code() == grpc.StatusCode.DEADLINE_EXCEEDED
                trouble = f"{address} " + ("does not answer" if silent else "cannot be reached")
                continue
        if (report.cluster, report.node) == (config.cluster, host.name):
            return address, report
        trouble = f"{address} is node {report.node!r} of cluster {report.cluster!r}"
    return trouble


async def read(config: Config) -> Status:
    answers = await asyncio.gather(*(ask(config, host) for host in config.hosts.values()))
    reports = [answer if isinstance(answer, str) else answer[1] for answer in answers]
    return assess(config, dict(zip(config.hosts, reports, strict=True)))


async def wait_for(config: Config, wanted: Callable[[Status], object], seconds: float) -> Status:
    deadline = asyncio.get_running_loop().time() + seconds
    while not wanted(status := await read(config)):
        if asyncio.get_running_loop().time() > deadline:
            raise SetupError(f"Gave up waiting after {seconds:g} s. {status.why}")
        await asyncio.sleep(0.05)
    return status


def assess(config: Config, answers: dict[str, HostReport | str]) -> Status:
    reports = {name: r for name, r in answers.items() if isinstance(r, HostReport)}
    epoch = max((report.stance.epoch for report in reports.values()), default=0)
    roles = {name: _role(config, answer) for name, answer in answers.items()}
    leader = next(
        (r for r in reports.values() if roles[r.node] == "primary" and r.stance.epoch == epoch),
        None,
    )
    nodes = {
        name: _node(config.hosts[name], answer, roles[name], leader, epoch)
        for name, answer in answers.items()
    }
    paused = max((report.stance.pauses for report in reports.values()), default=0) % 2 == 1
    testing = bool(reports) and all(report.testing for report in reports.values())
    amiss = [f"{name} is {n.role}: {n.why}" for name, n in nodes.items() if n.role != n.should_be]
    if list(roles.values()).count("rebuilding") > 1:
        amiss = ["more than one node has lost its data, which needs ydctl force-primary"]
    amiss += ["automatic failover is paused (ydctl resume)"] if paused else []
    if leader is None or not leader.stance.can_commit:
        cause = f"Primary {leader.node} cannot commit" if leader else "There is no primary"
        why = f"{cause}, so trading has stopped. {'; '.join(amiss)}".strip()
        if not reports:
            why = f"No node answers. To start them on this machine: ydctl -c {config.path} up"
        return Status(epoch, None, False, False, paused, testing, why, nodes)
    obstacle = "; ".join(amiss) or leader.obstacle
    why = f"{leader.node} is the primary"
    why += ". " if leader.trading else f", but is not trading: its seat is {leader.seat}. "
    why += f"A failover would NOT work now: {obstacle}." if obstacle else "A failover would work."
    return Status(epoch, leader.node, leader.trading, not obstacle, paused, testing, why, nodes)


def _role(config: Config, answer: HostReport | str) -> str:
    if isinstance(answer, str):
        return "unreachable"
    if answer.silent_ms >= config.timing.timeout:
        return "silent"
    if answer.disk_wait_ms >= config.timing.timeout:
        return "stalled"
    if answer.stance.forgetful:
        return "rebuilding"
    return Role.Name(answer.stance.role).lower()


def _node(
    host: Host, answer: HostReport | str, role: str, leader: HostReport | None, epoch: int
) -> ServerStatus | ArbiterStatus:
    if host.name == ARBITER_NAME:
        should_be = "arbiter"
    elif leader is None:
        should_be = "primary or standby"
    else:
        should_be = "primary" if leader.node == host.name else "standby"
    if isinstance(answer, str):
        unknown = (role, should_be, answer, None, None, None, str(host.metrics))
        if host.name == ARBITER_NAME:
            return ArbiterStatus(*unknown, None)
        return ServerStatus(*unknown, None, None, None, None)
    stance = answer.stance
    why = stance.reason
    if role == "silent":
        why = f"its ydServer has not reported for {answer.silent_ms} ms"
    elif role == "stalled":
        why = f"its disk has been busy with one write for {answer.disk_wait_ms} ms"
    elif stance.role == DOWN:
        why = f"it {why}"
    elif stance.role == PRIMARY and stance.epoch < epoch:
        why = f"it has not heard of epoch {epoch}, and can do nothing"
    known = (role, should_be, why, stance.epoch, stance.last_seq, stance.committed)
    if host.name == ARBITER_NAME:
        return ArbiterStatus(*known, str(host.metrics), answer.pid)
    return ServerStatus(
        *known,
        str(host.metrics),
        answer.pid,
        answer.server_pid or None,
        answer.seat or None,
        answer.clients,
    )


def show(status: Status, console: Console) -> None:
    table = Table("node", "reports", "should be", "epoch", "last", "committed", "why", box=None)
    for name, node in status.nodes.items():
        numbers = (
            "-" if n is None else str(n) for n in (node.epoch, node.last_seq, node.committed)
        )
        role = Text(node.role, style="green" if node.role == node.should_be else "red")
        table.add_row(name, role, node.should_be, *numbers, Text(node.why))
    console.print(table)
    console.print(Text(status.why, style="green" if status.is_whole else "red"), soft_wrap=True)
