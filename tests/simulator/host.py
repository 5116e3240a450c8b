"""One host: its clock, its disk and its process. As it stands, it drives the arbiter."""

from tests.simulator.disk import Disk
from tests.simulator.schedule import HEARTBEAT
from ydcluster.consensus.log import Log
from ydcluster.consensus.node import Deposed, Node
from ydproto.generated.cluster_pb2 import CANDIDATE, PRIMARY

_MOMENTS = {CANDIDATE: "standing", PRIMARY: "promoted"}


class Host:
    def __init__(self, world, name, batches):
        self.world = world
        self.schedule = world.schedule
        self.name = name
        self.disk = Disk(batches)
        self.lost_disks = []
        self.node = None
        """None while the process is down."""
        self.life = 0
        self.steps = self.syncs = 0
        self.is_kept_down = False
        self.is_frozen = False
        self.disk_stalled_until = 0
        self._slowest_write = self.schedule.dice.choice([1, 1, 3, 10])
        self._writes = None
        self._inbox = []
        self.reboot_clock()

    @property
    def now(self):
        return self.schedule.now + self.clock_offset

    def reboot_clock(self):
        self.clock_offset = self.schedule.between(1, 100_000)

    def start(self):
        if self.node or self.is_kept_down:
            return
        schedule = self.schedule
        schedule.say(f"{self.name} starts")
        log, run = Log(self.disk.stored(), self.disk.read), schedule.dice.getrandbits(64)
        self.node = Node(self.name, list(self.world.hosts), log, schedule.timing, run, self.now)
        if self.world.upgrade and self.world.upgrade.old_host is self:
            self.node.level = 1
        self.life += 1
        self.checked_seq = 0
        self._standing = self.node.role, log.promised
        self._is_due = False
        self._tick_at = schedule.now
        self._started()
        self._tick(self.life)

    def stop(self):
        """A write that is under way may or may not have reached the disk."""
        if self._writes and self.schedule.chance(0.5):
            self._write()
        elif self._writes:
            self.schedule.tally["unsynced writes dropped"] += 1
        self.node = self._writes = None
        self.life += 1
        self.is_frozen = False
        self._inbox.clear()
        for end in list(self.world.network.ends):
            if end.owner is self:
                end.abort()

    def exit(self, reason, pause):
        """The process alone ends, which its peers soon hear, and is started again."""
        self.schedule.say(f"{self.name} exits: {reason}")
        self.stop()
        self._announce_exit()
        self.schedule.after(pause, self.start)

    def lose_disk(self):
        self.lost_disks.append(self.disk)
        self.disk = Disk(forgetful=True)

    def hang_up_on_peers(self):
        network = self.world.network
        for peer in self.world.hosts.values():
            if peer is not self and (self.name, peer.name) not in network.blocked:
                self.schedule.after(network.latency(), peer.post, peer.lose, self.name)

    def thaw(self):
        if self.is_frozen:
            self.schedule.say(f"{self.name} thaws")
            self.is_frozen, self.world.stepping = False, self.name
            if self.schedule.chance(0.5):
                self._step()  # its timer fires before its sockets are read
            if self.node:
                self.wake()

    # Events

    def post(self, action, *arguments):
        if self.node:
            self._inbox.append((action, arguments))
            self.wake()

    def post_after(self, delay, action, *arguments):
        self.schedule.after(delay, self._post_in_life, self.life, action, arguments)

    def wake(self):
        if not self._is_due:
            self._is_due = True
            self.schedule.after(0, self._turn, self.life)

    def receive(self, message):
        if not self.node:
            return
        if self.world.is_eager or self.is_frozen or self._inbox or not self._is_routine(message):
            self.post(self._take, message)
        else:
            self._take(message)  # the next tick will do: this saves a third of all steps

    def lose(self, name):
        self.node.lose(name, self.now)

    def _is_routine(self, message):
        beat, known = message.heartbeat, self.node.peers[message.sender]
        return (
            known.in_touch
            and beat.run == known.heartbeat.run
            and beat.epoch == known.heartbeat.epoch == self.node.log.promised
            and beat.reason == known.heartbeat.reason
            and beat.role == known.heartbeat.role
            and beat.invites == beat.partner == ""
        )

    def _take(self, message):
        self.node.receive(message, self.now)

    def _post_in_life(self, life, action, arguments):
        if life == self.life:
            self.post(action, *arguments)

    def _tick(self, life):
        if life != self.life:
            return
        now = self.schedule.now
        if now >= self._tick_at:
            self._tick_at = now + HEARTBEAT
            self.wake()
        self.schedule.after(self._tick_at - now, self._tick, life)

    # Steps

    def _turn(self, life):
        if life != self.life:
            return
        self._is_due = False
        if self.is_frozen:
            return
        self.world.stepping = self.name
        inbox, self._inbox = self._inbox, []
        try:
            for action, arguments in inbox:
                action(*arguments)
        except Deposed as error:
            self.schedule.tally["deposed"] += 1
            self.exit(f"deposed: {error}", self.schedule.between(1, 100))
        else:
            self._step()

    def _step(self):
        schedule, node, world = self.schedule, self.node, self.world
        self.steps += 1
        messages = self._work(schedule.now + self.clock_offset)
        world.safety.after_step(self)
        if world.upgrade:
            world.upgrade.said(self, messages)
        for message in messages:
            world.network.send(message)
        if messages and messages[0].HasField("heartbeat"):
            self._tick_at = schedule.now + HEARTBEAT
        if writes := node.log.take_writes():
            self._writes, self._writing_since = writes, schedule.now
            schedule.after(schedule.between(0, self._slowest_write), self._sync, self.life)
            world.moment("writing", self)
        elif self._writes and schedule.now - self._writing_since > schedule.timing.hang_timeout:
            self.exit("its disk hangs", HEARTBEAT)
            return
        if self._standing != (node.role, node.log.promised):
            self._standing = node.role, node.log.promised
            world.moment(_MOMENTS.get(node.role, "voting"), self)

    def _sync(self, life):
        if life != self.life:
            return
        if self.schedule.now < self.disk_stalled_until:
            self.schedule.after(10, self._sync, life)
            return
        self._write()
        self.post(self._note_synced)

    def _note_synced(self):
        self.node.log.synced()
        self.syncs += 1

    def _write(self):
        writes, self._writes = self._writes, None
        if cut := self.disk.write(writes):
            self.world.safety.after_cut(self, cut)
        if self.world.upgrade:
            self.world.upgrade.written(self.disk.batches, len(writes.batches))

    # What differs for a ydServer

    def _started(self):
        pass

    def _work(self, now):
        return self.node.step(now)

    def _announce_exit(self):
        self.hang_up_on_peers()
