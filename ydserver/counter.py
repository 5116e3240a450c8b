"""All of ydServer that does no I/O: the node, the flow, the seats, held orders and the clients.

Drive it as `ydcluster.consensus.node` says, calling `step` in place of the node's own.
"""

from collections.abc import Callable
from typing import NamedTuple

from ydcluster.config import Clients, Trading
from ydcluster.consensus.node import Node
from ydcluster.consensus.timing import Millis
from ydproto.generated.cluster_pb2 import PRIMARY, HostReport, PeerMessage
from ydserver.chores import Chores
from ydserver.clients.desk import Desk
from ydserver.clients.door import Door, Ports
from ydserver.clients.feed import Feed
from ydserver.clients.intake import Intake
from ydserver.clients.roster import Roster
from ydserver.flow import Flow, Saved
from ydserver.held.watcher import Watcher
from ydserver.meters import Meters
from ydserver.office import Office
from ydserver.passwords import Secrets
from ydserver.seats.floor import Floor, Seats


class Setup(NamedTuple):
    seats: Seats
    clients: Clients = Clients()
    trading: Trading = Trading()
    ports: Ports = Ports()
    wall_time: Callable[[], Millis] = lambda: 0
    fine_clock: Callable[[], float] = lambda: 0.0
    saved: Saved | None = None
    """From a checkpoint."""


class Counter:
    def __init__(
        self, node: Node, read_page: Callable[[bytes], bytes], secrets: Secrets, setup: Setup
    ) -> None:
        self.node = node
        roster, meters = Roster(), Meters(setup.fine_clock)
        flow = self.flow = Flow(node, read_page, setup.wall_time, meters, setup.saved or Saved())
        floor = self.floor = Floor(node, flow, setup.seats, setup.trading)
        self._watcher = Watcher(flow, floor)
        self.office = Office(flow, floor, self._watcher.progress, roster, secrets)
        floor.on_tick = self._watcher.hear
        self._feed = Feed(flow, floor, roster)
        self._chores = Chores(node, flow, roster, setup.trading)
        door = Door(
            flow,
            roster,
            secrets,
            self._feed,
            node.timing,
            setup.clients,
            setup.trading,
            setup.ports,
        )
        intake = Intake(flow, floor, roster, self.office, self._feed)
        self.desk = Desk(
            node, flow, roster, door, intake, setup.clients, self._chores.start_grace_anew
        )
        self._outdone_since: Millis | None = None

    @property
    def is_trading(self) -> bool:
        return self.floor.is_trading

    @property
    def has_work(self) -> bool:
        """`step` stopped early, to let heartbeats through, and should be called again."""
        return (
            self.flow.is_behind
            or self.floor.has_work
            or self.desk.has_work
            or (self._watcher.has_work and self.desk.is_open)
        )

    def step(self, now: Millis) -> list[PeerMessage]:
        self._watch_seats(now)
        messages = self.node.step(now)
        self.flow.follow(now)
        self._tend_seats(now)
        self.desk.look_around(now, self.floor.is_recovering)
        self.office.is_open = self.desk.is_open
        self._feed.flush()
        self.desk.tell(self.flow.publish(), self.floor.is_in_doubt)
        if self.desk.is_open and not self.floor.is_in_doubt:
            self._watcher.step(now)
            self._chores.step(now, self.desk.awake)
        self.desk.listen(now)
        if self.flow.sends_first and self.floor.has_work:
            self._tend_seats(now)
        if self.flow.seal(now):
            messages += self.node.step(now)
        return messages

    def _tend_seats(self, now: Millis) -> None:
        if self.floor.step(now):
            self._feed.seats_changed()

    def report(self) -> HostReport:
        counts = self.flow.meters.counts()
        counts.seats.update({name: self.floor.is_open(name) for name in self.floor.takeovers})
        return HostReport(
            stance=self.node.heartbeat(),
            seat=self.floor.describe(),
            trading=self.is_trading,
            clients=self.desk.clients,
            obstacle=self.node.handover_obstacle() or "",
            counts=counts,
            unbooked=self.flow.state.unbooked_count,
            level_waits_for=self.flow.level_waits_for(),
        )

    def _watch_seats(self, now: Millis) -> None:
        """A primary that cannot reach the exchange gives way to a standby that can."""
        node = self.node
        node.reaches_seat = self.floor.is_reachable
        if (
            node.reaches_seat
            or node.is_paused
            or node.role != PRIMARY
            or not any(peer.heard and peer.heartbeat.reaches_seat for peer in node.peers.values())
        ):
            self._outdone_since = None
        elif self._outdone_since is None:
            self._outdone_since = now
        # Longer than the standby takes to notice that the exchange has failed for it too.
        elif now - self._outdone_since > 2 * node.timing.timeout:
            self._outdone_since = now
            node.hand_over(f"{node.name} cannot reach the exchange, and the standby can", now)
