"""The storm: faults at random times, and more of them at the moments that matter."""

from functools import partial

from tests.simulator.schedule import HEARTBEAT, TIMEOUT
from ydproto.generated.cluster_pb2 import PRIMARY

# The chance that such a moment draws a fault.
_MOMENTS = {
    "standing": 0.2,
    "voting": 0.1,
    "promoted": 0.2,
    "logon": 0.25,
    "login": 0.08,
    "sending": 0.2,
    "sent first": 0.3,
    "firing": 0.4,
    "administering": 0.2,
    "seat lost": 0.05,
    "writing": 0.015,
}


class Storm:
    def __init__(self, world):
        self._world = world
        self._schedule = schedule = world.schedule
        self._network = world.network
        self._hosts = list(world.hosts.values())
        self._left = 0
        self._repairs = {}
        self.has_slow_logons = schedule.chance(0.3)
        # Each seed has only some kinds, so that rare combinations come up again and again.
        self._kinds = [kind for kind in KINDS if schedule.chance(0.4)] or [Storm.kill]

    def begin(self, duration):
        schedule, network, dice = self._schedule, self._network, self._schedule.dice
        self._left = schedule.between(3, 10) + duration // 60
        network.loss, network.delay, network.repeat = (
            dice.choice([0, 0, 0.05, 0.25]) for _ in range(3)
        )
        for _ in range(1 + duration // dice.choice([60, 120, 240])):
            schedule.after(schedule.between(0, duration - 1), self._strike_anywhere)

    def end(self):
        self._left = 0
        self._network.loss = self._network.delay = self._network.repeat = 0
        for repair in list(self._repairs):
            self._repair(repair)

    def logon_delay(self):
        if not (self._left and self.has_slow_logons):
            return 0
        self._schedule.tally["slow logons"] += 1
        return self._schedule.between(1, self._schedule.dice.choice([HEARTBEAT, 2 * TIMEOUT]))

    def moment(self, name, host):
        if self._left and self._schedule.chance(_MOMENTS[name]):
            if self._schedule.chance(0.25):
                host = self._schedule.dice.choice(self._hosts)
            self._schedule.after(self._schedule.dice.choice([0, 0, 1, 3]), self._strike, host, name)

    def _strike_anywhere(self):
        """Mostly the primary, and mostly with an order on its way."""
        schedule = self._schedule
        if not self._left:
            return
        primaries = [host for host in self._hosts if host.node and host.node.role == PRIMARY]
        host = schedule.dice.choice(
            primaries if primaries and schedule.chance(0.7) else self._hosts
        )
        schedule.dice.choice(self._world.clients).trader.trade()
        schedule.after(schedule.between(0, 8), self._strike, host, "random")

    def _strike(self, host, moment):
        is_aimed = moment == "sent first" and self._schedule.chance(0.5)
        kind = self._schedule.dice.choice(_LOSING_A_RECORD if is_aimed else self._kinds)
        if not self._left or not host.node:
            return
        self._schedule.say(f"FAULT {kind.__name__} at {host.name} ({moment})")
        if kind(self, host) is not False:
            self._left -= 1
            self._schedule.tally[f"fault: {kind.__name__.replace('_', ' ')}"] += 1
            if self._world.holds_orders and self._schedule.chance(0.25):
                self._schedule.after(self._schedule.between(0, 10), self._world.exchange.spike)
            if self._schedule.chance(0.25):
                self._schedule.after(self._schedule.between(0, 5), self._strike, host, "again")

    def _duration(self):
        return self._schedule.between(1, self._schedule.dice.choice([20, TIMEOUT, 3 * TIMEOUT]))

    def _repair_later(self, action, *arguments):
        repair = partial(action, *arguments)
        self._repairs[repair] = None
        self._schedule.after(self._duration(), self._repair, repair)

    def _repair(self, repair):
        if repair in self._repairs:
            del self._repairs[repair]
            repair()

    def _block(self, paths):
        self._schedule.say(f"blocked: {paths}")
        self._network.block(paths)
        self._repair_later(self._unblock, paths)

    def _unblock(self, paths):
        self._schedule.say(f"unblocked: {paths}")
        self._network.unblock(paths)

    def _connection_of(self, host):
        """Either end of one, and the seat's as often as a client's."""
        ends = [end for end in self._network.ends if end.owner is host and not end.is_closed]
        if not ends:
            return None
        if host.seats and self._schedule.chance(0.4):
            ends = [seat.end for seat in host.seats.values()]
        end = self._schedule.dice.choice(ends)
        end = end if self._schedule.chance(0.6) else end.other
        self._schedule.say(f"from {end.owner.name} to {end.other.owner.name}")
        return end

    # The kinds. One that does not apply returns False.

    def kill(self, host):
        host.exit("killed", self._duration())
        self._repair_later(host.start)

    def kill_with_guard(self, host):
        host.stop()
        host.hang_up_on_peers()
        self._repair_later(host.start)

    def power_cut(self, host):
        for end in list(self._network.ends):
            if end.owner is host:
                end.stall(self._duration())  # nothing tells the other end
        host.stop()
        host.reboot_clock()
        self._repair_later(host.start)

    def power_cut_everywhere(self, host):
        if self._schedule.chance(0.7):
            return False
        for each in self._hosts:
            if each.node:
                self.power_cut(each)
        return True

    def lose_disk(self, host):
        if len(self._hosts) == 1 or any(h.disk.is_forgetful for h in self._hosts if h is not host):
            return False
        self.power_cut(host)
        host.lose_disk()
        return True

    def pause(self, host):
        host.is_frozen = True
        self._repair_later(host.thaw)

    def stall_disk(self, host):
        host.disk_stalled_until = float("inf")
        self._repair_later(setattr, host, "disk_stalled_until", 0)

    def jump_clock(self, host):
        jump = self._schedule.between(1, self._schedule.dice.choice([HEARTBEAT, TIMEOUT, 5000]))
        host.clock_offset += jump
        if host in self._world.servers:
            self._world.safety.clock_faults += jump
            host.wall_offset = self._schedule.between(-3_600_000, 3_600_000)

    def isolate(self, host):
        self._block(peer_paths(self._world, host))
        if self._schedule.chance(0.5):
            for peer in self._hosts:  # its connections are reset, so nobody waits for a timeout
                if peer is not host:
                    peer.post(peer.lose, host.name)

    def one_way_partition(self, host):
        paths = peer_paths(self._world, host)
        if not paths:
            return False
        return self._block(self._schedule.dice.sample(paths, self._schedule.between(1, 3)))

    def lose_trading_network(self, host):
        if host not in self._world.servers:
            return False
        other = self._schedule.dice.choice([self._world.exchange] * 2 + self._world.clients)
        paths = [(host.name, other.name), (other.name, host.name)]
        return self._block(self._schedule.dice.sample(paths, self._schedule.between(1, 2)))

    def die_and_lose_exchange(self, host):
        """Whoever takes over cannot yet read what this one sent."""
        if host not in self._world.servers:
            return False
        self.kill(host)
        names = [server.name for server in self._world.servers]
        return self._block(
            [(name, "exchange") for name in names] + [("exchange", n) for n in names]
        )

    def stall_connection(self, host):
        if not (end := self._connection_of(host)):
            return False
        return end.stall(self._duration())

    def cut_connection(self, host):
        if not (end := self._connection_of(host)):
            return False
        if self._schedule.chance(0.5):
            end.stall(self._duration())  # what is in flight arrives long after
        return end.reset()

    def switchover(self, host):
        if host.is_frozen or host.node.hand_over("the operator asked", host.now):
            return False
        return host.wake()


KINDS = [
    Storm.kill,
    Storm.kill_with_guard,
    Storm.power_cut,
    Storm.power_cut_everywhere,
    Storm.lose_disk,
    Storm.pause,
    Storm.stall_disk,
    Storm.jump_clock,
    Storm.isolate,
    Storm.one_way_partition,
    Storm.lose_trading_network,
    Storm.die_and_lose_exchange,
    Storm.stall_connection,
    Storm.cut_connection,
    Storm.switchover,
]
_LOSING_A_RECORD = [Storm.kill, Storm.isolate, Storm.die_and_lose_exchange]


def peer_paths(world, host):
    others = [name for name in world.hosts if name != host.name]
    return [(host.name, other) for other in others] + [(other, host.name) for other in others]
