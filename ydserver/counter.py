"""All of ydServer that does no I/O: the node, the flow, the seat's takeover and the clients.

Drive it as `ydcluster.rules.node` says, calling `step` in place of the node's own.
"""

from collections.abc import Callable

from ydcluster.rules.node import Node
from ydcluster.rules.timing import Millis
from ydproto.generated.cluster_pb2 import PRIMARY, HostReport, PeerMessage
from ydserver.clients.desk import Desk
from ydserver.clients.door import Secrets
from ydserver.flow import Flow
from ydserver.history import History
from ydserver.seats.takeover import Stage, Takeover
from ydserver.trading.state import Market


class Counter:
    def __init__(
        self,
        node: Node,
        read_page: Callable[[bytes], bytes],
        secrets: Secrets,
        wall_time: Callable[[], Millis] = lambda: 0,
    ) -> None:
        market = Market()
        self.node = node
        self.flow = Flow(node, History(node.log, read_page), wall_time)
        self.takeover = Takeover(node, self.flow, market)
        self.desk = Desk(node, self.flow, self.takeover, market, secrets)
        self._outdone_since: Millis | None = None

    @property
    def is_trading(self) -> bool:
        return self.takeover.stage is Stage.OPEN

    @property
    def has_work(self) -> bool:
        """`step` stopped early, to let heartbeats through, and should be called again."""
        return self.flow.is_behind or self.takeover.has_more_to_send or self.desk.has_work

    def step(self, now: Millis) -> list[PeerMessage]:
        self._watch_seat(now)
        messages = self.node.step(now)
        self.flow.follow(now)
        self.takeover.step(now)
        self.desk.tell(self.flow.publish(), now)
        self.desk.listen(now)
        if self.flow.seal():
            messages += self.node.step(now)
        return messages

    def report(self) -> HostReport:
        return HostReport(
            stance=self.node.stance(),
            seat=self.takeover.describe(),
            trading=self.is_trading,
            clients=self.desk.clients,
            obstacle=self.node.handover_obstacle() or "",
        )

    def _watch_seat(self, now: Millis) -> None:
        """A primary that cannot reach the exchange gives way to a standby that can."""
        node = self.node
        node.reaches_seat = self.takeover.stage is not Stage.DOWN
        if (
            node.reaches_seat
            or node.is_paused
            or node.role != PRIMARY
            or not any(peer.heard and peer.stance.reaches_seat for peer in node.peers.values())
        ):
            self._outdone_since = None
        elif self._outdone_since is None:
            self._outdone_since = now
        # Longer than the standby takes to notice that the exchange has failed for it too.
        elif now - self._outdone_since > 2 * node.timing.timeout:
            self._outdone_since = now
            node.hand_over(f"{node.name} cannot reach the exchange, and the standby can", now)
