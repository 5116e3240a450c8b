"""Who should be primary. Each rule is a function of what a node knows, and gives its reason."""

from collections.abc import Sequence
from dataclasses import dataclass

from ydcluster.consensus.peer import ARBITER_NAME, Peer
from ydproto.generated.cluster_pb2 import CANDIDATE, PRIMARY, STANDBY
from ydstorage.batch import Point


@dataclass(slots=True)
class View:
    """What a node knows of itself and its peers at one moment."""

    name: str
    epoch: int
    last: Point
    ready: bool
    just_started: bool
    paused: bool
    forgetful: bool
    peers: Sequence[Peer]


@dataclass(slots=True)
class Invite:
    """The verdict that a standby should take over."""

    name: str
    reason: str


@dataclass(slots=True)
class Hold:
    """The verdict that nothing should change."""

    reason: str


def leader(view: View) -> Peer | None:
    """The peer that is a working primary, or is on its way to being one."""
    for peer in view.peers:
        leads = peer.role == CANDIDATE or (peer.role == PRIMARY and not peer.stuck)
        if peer.heard and leads and peer.heartbeat.epoch >= view.epoch:
            return peer
    return None


def verdict(view: View) -> Invite | Hold:
    """Whom to ask to take over. The arbiter decides this, and a standby if the arbiter is gone."""
    if view.forgetful:
        return Hold("rebuilt: counts for nothing until it has heard both others and caught up")
    if peer := leader(view):
        doing = "is the primary" if peer.role == PRIMARY else "is taking over"
        return Hold(f"{peer.name} {doing}")
    trouble = _trouble(view)
    if view.paused:
        return Hold(f"{trouble}; automatic failover is paused")
    if view.just_started and (unheard := [p.name for p in view.peers if not p.has_started]):
        return Hold(f"waiting a moment for {' and '.join(unheard)} to start")
    if any(peer.name == ARBITER_NAME and peer.counts for peer in view.peers):
        return Hold(f"{trouble}; waiting for the arbiter to promote a standby")
    logs = {
        peer.name: peer.last
        for peer in view.peers
        if peer.in_touch and peer.role == STANDBY and peer.heartbeat.ready
    }
    if view.name != ARBITER_NAME and view.ready:
        logs[view.name] = view.last
    if not logs:
        return Hold(f"{trouble}; no standby is ready and in touch")
    best = max(sorted(logs), key=logs.__getitem__)
    if best == view.name:
        return Hold(f"{trouble}; waiting for a second host to agree")
    return Invite(best, trouble)


def invitation(view: View) -> str | None:
    """The reason for a standby to become a candidate now, if there is one."""
    if not view.ready:
        return None
    if not view.peers:
        return "a cluster of one has started"
    for peer in view.peers:
        beat = peer.heartbeat
        invited = peer.in_touch and beat.invites == view.name and beat.epoch == view.epoch
        # If the standby still hears the primary, it is only the inviter that is cut off.
        if invited and (beat.role == PRIMARY or not (leader(view) or view.paused)):
            return beat.reason
    return None


def latest_log(view: View) -> tuple[str, Point] | None:
    """Whose log a candidate must copy before it leads, and its end. None until it is elected."""
    peers = [peer for peer in view.peers if not peer.is_forgetful]
    promised = [peer for peer in peers if peer.heard and peer.heartbeat.epoch == view.epoch]
    voted = any(p.heartbeat.partner == view.name and p.role != CANDIDATE for p in promised)
    if view.peers and not voted:
        return None
    logs = [(view.name, view.last), *((peer.name, peer.last) for peer in promised)]
    latest = max(logs, key=lambda log: log[1])
    # Two logs are enough, unless one is an old copy that somebody put back. So wait for a
    # third that is within reach and has more.
    for peer in peers:
        if peer.in_touch and peer.role != PRIMARY and peer.last > latest[1]:
            return None
    return latest


def winner(view: View) -> str | None:
    """The peer that has won a candidate's epoch. Both servers may stand in the same one."""
    for peer in view.peers:
        if peer.role == PRIMARY and peer.heartbeat.epoch == view.epoch:
            return peer.name
    return None


def handover_obstacle(view: View) -> str | None:
    """Why the standby could not take over from this primary now, if it could not."""
    standby = next((peer for peer in view.peers if peer.name != ARBITER_NAME), None)
    if standby is None:
        return "a cluster of one has no standby"
    for peer in view.peers:
        if not peer.in_touch:
            return f"{peer.name} {peer.absence if not peer.heard else 'does not hear the primary'}"
        if peer.is_forgetful:
            return f"{peer.name} is being rebuilt"
    if not standby.reaches_arbiter:
        return f"{standby.name} and the arbiter are out of touch"
    if not standby.heartbeat.ready or standby.last.epoch != view.epoch:
        return f"{standby.name} is still catching up"
    return None


def _trouble(view: View) -> str:
    """Why there is no working primary, in words."""
    for peer in view.peers:
        if peer.role == PRIMARY and peer.heartbeat.epoch == view.epoch:
            return f"primary {peer.name} {'cannot commit' if peer.heard else peer.absence}"
    return "no primary was running"
