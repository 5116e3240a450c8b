"""What a run is asked for, and what it finds. `--json` prints these as they are."""

from enum import StrEnum

from msgspec import Struct

OMS, ETCD, FLOOR = "oms", "etcd", "floor"

FULL_DAY = 16_770_000
FULL_WORKING = 100_000
FULL_CLIENTS = 500


class Part(StrEnum):
    LATENCY = "latency"
    THROUGHPUT = "throughput"
    LOAD = "load"
    CORE = "core"
    GAPS = "gaps"
    CLIENTS = "clients"
    DAY = "day"
    GROWTH = "growth"


class Settings(Struct, frozen=True):
    parts: list[Part]
    rounds: int
    seconds: float
    traded_percent: int
    failovers: int
    clients: int
    orders: int
    etcd: bool


class Spread(Struct):
    count: int
    median_ms: float
    p99_ms: float
    max_ms: float
    mean_ms: float


class Latency(Struct):
    """Each is from the intended time of sending."""

    answer: Spread
    sent_late: Spread
    to_exchange: Spread | None
    round_medians_ms: list[float]


class Inside(Struct):
    """From a daemon's own histogram."""

    mean_ms: float
    per_order: float


class Stages(Struct):
    steps: dict[str, Spread]
    """One after another, so that their means add up to that of the answer."""
    inside: dict[str, Inside]


class Throughput(Struct):
    per_second: int
    """The median round's."""
    rounds: list[int]


class Point(Struct):
    rate: int
    answer: Spread


class Resumed(Struct):
    clients: int
    seconds: list[float]


class Memory(Struct):
    """The most that was seen, in MB."""

    server_mb: float = 0
    checkpoint_child_mb: float = 0
    exchange_mb: float = 0


class Moment(Struct):
    latency: Spread
    killed_ms: list[float]
    restart_s: float


class CatchUp(Struct):
    seconds: float
    latency: Spread


class Day(Struct):
    """Filled in as it goes."""

    memory: Memory
    orders: int = 0
    working: int = 0
    per_second: int = 0
    failovers: list[str] = []
    """The reason for each that nobody asked for while the day was filled."""
    first: Moment | None = None
    last: Moment | None = None
    checkpointing: CatchUp | None = None
    client_catching_up: CatchUp | None = None
    node_catching_up: CatchUp | None = None


class Size(Struct):
    accounts: int
    instruments: int
    orders: int
    costs: dict[str, float]


class Target(Struct):
    name: str
    unit: str
    value: float
    at_least: bool
    limit: float | None
    """None if it rests on a figure that this run lacks."""
    basis: str
    met: bool | None


class Results(Struct):
    settings: Settings
    machine: str
    send_first: bool | None = None
    timeout_ms: int = 0
    latency: dict[str, Latency] = {}
    stages: Stages | None = None
    throughput: dict[str, Throughput] = {}
    load: dict[str, list[Point]] = {}
    core_per_second: int | None = None
    gaps_ms: dict[str, dict[str, list[float]]] = {}
    resumed: Resumed | None = None
    day: Day | None = None
    growth: list[Size] = []
    targets: list[Target] = []
    failures: list[str] = []
    """Of parts that could not be measured."""
