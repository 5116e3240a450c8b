"""One seed: a cluster, its clients and an exchange go through a storm, and then heal."""

import logging
import traceback
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple

from tests.simulator import day
from tests.simulator.cashier import Cashier
from tests.simulator.client import Client
from tests.simulator.exchange import Exchange
from tests.simulator.faults import Storm
from tests.simulator.healing import heal
from tests.simulator.host import Host
from tests.simulator.network import Network
from tests.simulator.safety import Safety
from tests.simulator.schedule import Schedule
from tests.simulator.server import Server
from tests.simulator.violation import Violation
from ydcluster.rules import log, replication
from ydcluster.rules.peer import ARBITER_NAME
from ydserver import flow, history

# No run is long enough to reach these limits, so some seeds bring them within reach.
_SMALL_LIMITS = [
    (replication, "APPEND_BYTES", 100),
    (log, "RECENT_BYTES", 100),
    (flow, "_FOLLOW_BYTES", 200),
    (history, "PAGE", 3),
]


class Outcome(NamedTuple):
    seed: int
    kind: str
    """Of the violation; empty if the seed passed."""
    failure: str
    tally: Counter


class World:
    def __init__(self, schedule):
        self.schedule = schedule
        self.is_eager = schedule.chance(0.1)
        """Whether even a heartbeat that says nothing new is followed by a step."""
        self.stepping = ""
        self.hosts = {}
        self.network = Network(schedule, self.hosts)
        self.seats = ["one", "two"] if schedule.chance(0.25) else ["one"]
        schedule.tally["seeds with two seats"] += len(self.seats) - 1
        self.sends_first = schedule.chance(0.75)
        """The setting. It has no effect with two seats."""
        self.makes_checkpoints = schedule.chance(0.3)
        self.holds_orders = schedule.chance(0.4)
        self.exchange = Exchange(self)
        self.safety = Safety(schedule, self.hosts, self.exchange, day.BATCHES)
        self.cashier = Cashier(self)
        is_single = schedule.chance(0.05)
        self.servers = [Server(self, name, day.BATCHES) for name in ("a" if is_single else "ab")]
        self.hosts.update({server.name: server for server in self.servers})
        if is_single:
            schedule.tally["clusters of one"] += 1
        else:
            self.hosts[ARBITER_NAME] = Host(self, ARBITER_NAME, day.BATCHES)
        self.clients = [Client(self, "x", 0, 1), Client(self, "y", schedule.between(0, 1), 2)]
        self.storm = Storm(self)
        self.moment = self.storm.moment

    def run(self):
        schedule = self.schedule
        for party in (*self.hosts.values(), *self.clients):
            schedule.after(schedule.between(0, 3), party.start)
        if self.holds_orders:
            self.exchange.calm()
        if schedule.chance(0.85):
            schedule.run_for(60)  # the others meet faults in their very first election
        duration = 1500 if schedule.chance(0.05) else schedule.between(150, 700)
        for _ in range(1 + duration // 150):
            schedule.after(schedule.between(0, duration - 1), self._trade)
        for _ in range(schedule.dice.choice([0, 0, 1, 2])):
            schedule.after(schedule.between(0, duration - 1), self.cashier.deposit)
        if self.holds_orders:
            self._plan_held_orders(duration)
        self.storm.begin(duration)
        schedule.run_for(duration)
        self.storm.end()
        heal(self)

    def _plan_held_orders(self, duration):
        schedule, exchange = self.schedule, self.exchange
        for client in self.clients:
            client.trader.hold()
        schedule.after(schedule.between(0, duration - 1), exchange.spike)
        if schedule.chance(0.4):
            closes, opens = sorted(schedule.between(0, duration - 1) for _ in range(2))
            schedule.after(closes, exchange.pause, True)
            schedule.after(closes + 5, self.clients[0].trader.hold)
            schedule.after(opens, exchange.pause, False)

    def _trade(self):
        schedule = self.schedule
        if schedule.chance(0.3):
            self.exchange.move_market()
        for _ in range(schedule.between(1, 3)):
            schedule.dice.choice(self.clients).trader.trade()


def simulate(seed, trace=None):
    """`trace`, if given, is called with each line of the run's story."""
    schedule = Schedule(seed, trace)
    world = World(schedule)
    kind = failure = ""
    with _limits(schedule), _logging(world):
        try:
            world.run()
        except Violation as violation:
            kind, failure = violation.kind, str(violation)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            kind, failure = "exception", f"exception: {error!r} at {place.filename}:{place.lineno}"
            schedule.say(traceback.format_exc())
    schedule.tally["steps"] = sum(host.steps for host in world.hosts.values())
    schedule.tally["virtual ms"] = schedule.now
    return Outcome(seed, kind, failure, schedule.tally)


@contextmanager
def _limits(schedule):
    usual = [(module, name, getattr(module, name)) for module, name, _ in _SMALL_LIMITS]
    for limit in _SMALL_LIMITS:
        if schedule.chance(0.25):
            setattr(*limit)
    try:
        yield
    finally:
        for limit in usual:
            setattr(*limit)


class _TraceHandler(logging.Handler):
    def __init__(self, world):
        super().__init__()
        self._world = world

    def emit(self, record):
        self._world.schedule.say(f"{self._world.stepping}: {record.getMessage()}")


@contextmanager
def _logging(world):
    """The product's log goes into the trace, or nowhere."""
    root = logging.getLogger()
    handlers, level = root.handlers, root.level
    root.handlers = [_TraceHandler(world)]
    root.setLevel(logging.INFO if world.schedule.trace else logging.CRITICAL)
    try:
        yield
    finally:
        root.handlers = handlers
        root.setLevel(level)
