"""What the hosts' reports add up to. `ydctl status` and the status page both show this."""

import time
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

import msgspec

from ydcluster.config import Config, Host
from ydcluster.consensus.peer import ARBITER_NAME
from ydcluster.monitoring import days
from ydproto.generated.cluster_pb2 import DOWN, PRIMARY, DayState, HostReport, PromotionNote, Role

ROLES = (*map(str.lower, Role.keys()), "silent", "stalled", "rebuilding")
"""The roles that a host which answers can have."""

MAX_PROMOTIONS = 50

SILENT, UNREACHABLE = "does not answer", "cannot be reached"
"""How an answer ends if the host may simply not be running."""


class LinkStatus(msgspec.Struct):
    """One direction of one path, as its receiver sees it."""

    sender: str
    receiver: str
    path: str
    up: bool
    age_ms: int


class Promotion(msgspec.Struct):
    epoch: int
    node: str
    time: datetime
    reason: str
    gap_ms: int | None


class NodeStatus(msgspec.Struct, kw_only=True):
    role: str
    should_be: str
    why: str
    epoch: int | None = None
    last_seq: int | None = None
    committed: int | None = None
    metrics: str
    lag_records: int | None = None
    """How far the node is behind the primary's latest commit, as the primary sees it."""
    lag_ms: int | None = None


class ServerStatus(NodeStatus, kw_only=True):
    guard_pid: int | None = None
    server_pid: int | None = None
    seat: str | None = None
    clients: int | None = None


class ArbiterStatus(NodeStatus, kw_only=True):
    pid: int | None = None


class Status(msgspec.Struct):
    epoch: int
    primary: str | None
    """The primary's name, if there is one that can commit."""
    trading: bool
    """True if orders are taken: the primary's seat is open, and so is the day."""
    can_fail_over: bool
    paused: bool
    testing: bool
    why: str
    nodes: dict[str, ServerStatus | ArbiterStatus]
    links: list[LinkStatus] = []
    promotions: list[Promotion] = []
    order_rate: float | None = None
    """Orders a second. Only a poller knows it, since it takes two reports."""
    level: int | None = None
    """The flow's feature level."""
    level_waits_for: list[str] = []
    """Hosts that have yet to say that they read the primary's level."""
    unbooked: int = 0
    """Reports of an exchange that wait for an operator."""
    seat_open: bool = False
    trading_day: int | None = None
    day_stage: str | None = None
    day_due: datetime | None = None
    """The start of the first session for which no day is open."""
    day_late: bool = False
    """True if that session is near, or has started."""
    off_hours: bool = False
    """True if every seat is closed because it is outside its venue's hours."""

    def server(self, name: str | None) -> ServerStatus:
        node = self.nodes[name or ""]
        assert isinstance(node, ServerStatus)
        return node

    @property
    def is_whole(self) -> bool:
        return self.seat_open and (self.can_fail_over or len(self.nodes) == 1)


def assess(config: Config, answers: Mapping[str, HostReport | str]) -> Status:
    """The cluster's status. Each answer is a host's report, or why there is none."""
    reports = {name: r for name, r in answers.items() if isinstance(r, HostReport)}
    status = _judge(config, answers, reports)
    status.links = _links(reports.values())
    status.promotions = [_promotion(note) for note in latest_promotions(reports.values())]
    if status.primary:
        _note_lags(status.nodes, reports[status.primary])
        _note_flow(status, reports[status.primary])
        _note_day(status, reports[status.primary].stance.day, time.time())
    return status


def _judge(
    config: Config, answers: Mapping[str, HostReport | str], reports: Mapping[str, HostReport]
) -> Status:
    epoch = max((report.stance.epoch for report in reports.values()), default=0)
    roles = {name: role_of(config, answer) for name, answer in answers.items()}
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
        if not reports and not all(n.why.endswith((SILENT, UNREACHABLE)) for n in nodes.values()):
            why = f"No node gives its report. {'; '.join(amiss)}"
        elif not reports:
            why = f"No node answers. To start them on this machine: ydctl -c {config.path} up"
        return Status(epoch, None, False, False, paused, testing, why, nodes)
    obstacle = "; ".join(amiss) or leader.obstacle
    why = f"{leader.node} is the primary"
    why += ". " if leader.trading else f", but is not trading: its seat is {leader.seat}. "
    why += f"Seats: {leader.seats_amiss}. " if leader.trading and leader.seats_amiss else ""
    why += f"A failover would NOT work now: {obstacle}." if obstacle else "A failover would work."
    status = Status(epoch, leader.node, leader.trading, not obstacle, paused, testing, why, nodes)
    status.seat_open = leader.trading
    status.off_hours = {it.name for it in config.seats} <= set(leader.counts.off_hours)
    return status


def role_of(config: Config, answer: HostReport | str) -> str:
    if isinstance(answer, str):
        return "unreachable"
    if max(answer.silent_ms, answer.stall_ms) >= config.timing.timeout:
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
    kind = ArbiterStatus if host.name == ARBITER_NAME else ServerStatus
    why = answer if isinstance(answer, str) else explain(answer, role, epoch)
    node = kind(role=role, should_be=should_be, why=why, metrics=str(host.metrics))
    if isinstance(answer, str):
        return node
    beat = answer.stance
    node.epoch, node.last_seq, node.committed = beat.epoch, beat.last_seq, beat.committed
    if isinstance(node, ArbiterStatus):
        node.pid = answer.pid
    else:
        node.guard_pid, node.server_pid = answer.pid, answer.server_pid or None
        node.seat, node.clients = answer.seat or None, answer.clients
    return node


def explain(report: HostReport, role: str, epoch: int) -> str:
    """Why a host has that role, in words. `epoch` is the highest in the cluster."""
    beat = report.stance
    if role == "silent" and report.stall_ms > report.silent_ms:
        return f"its event loop has stood still for {report.stall_ms} ms"
    if role == "silent":
        return f"its ydServer has not reported for {report.silent_ms} ms"
    if role == "stalled":
        return f"its disk has been busy with one write for {report.disk_wait_ms} ms"
    if beat.role == DOWN:
        return f"it {beat.reason}"
    if beat.role == PRIMARY and beat.epoch < epoch:
        return f"it has not heard of epoch {epoch}, and can do nothing"
    return beat.reason


def _note_lags(nodes: Mapping[str, NodeStatus], leader: HostReport) -> None:
    for lag in leader.lags:
        if node := nodes.get(lag.node):
            node.lag_records, node.lag_ms = lag.records, lag.ms


def _note_flow(status: Status, leader: HostReport) -> None:
    status.level, status.unbooked = max(leader.stance.flow_level, 1), leader.unbooked
    status.level_waits_for = list(leader.level_waits_for)
    if status.unbooked:
        status.why += f" Unbooked reports: {status.unbooked}. See ydctl unbooked list."
    if hosts := " and ".join(status.level_waits_for):
        status.why += f" Feature level {leader.stance.level} waits for {hosts} to run this release."


def _note_day(status: Status, day: DayState, now: float) -> None:
    if not day.trading_day:
        return  # the primary runs an earlier release
    due = days.due_at(day, now)
    status.trading_day, status.day_stage = day.trading_day, days.stage_of(day)
    status.day_due, status.day_late = (
        datetime.fromtimestamp(due, UTC),
        due - now < days.NEAR_SECONDS,
    )
    if status.day_stage != "open":
        status.trading = False
        stage = "closed" if status.day_stage == "ended" else status.day_stage
        status.why += f" Day {day.trading_day} is {stage}, so orders are refused."
    if status.day_late:
        when = "is near" if now < due else "has started"
        status.why += f" A session {when}, and its day is not open. See ydctl day status."


def _links(reports: Iterable[HostReport]) -> list[LinkStatus]:
    return [
        LinkStatus(way.peer, report.node, way.path, way.up, way.age_ms)
        for report in reports
        for way in report.paths
    ]


def latest_promotions(reports: Iterable[HostReport]) -> list[PromotionNote]:
    """The latest promotions that any of these hosts knows of, oldest first."""
    notes = {note.epoch: note for report in reports for note in report.promotions}
    return [notes[epoch] for epoch in sorted(notes)[-MAX_PROMOTIONS:]]


def _promotion(note: PromotionNote) -> Promotion:
    when = datetime.fromtimestamp(note.wall_time / 1000, UTC)
    gap = note.gap_ms if note.HasField("gap_ms") else None
    return Promotion(note.epoch, note.node, when, note.reason, gap)
