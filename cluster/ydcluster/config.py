"""cluster.toml: one file that describes the whole cluster, the same on every host."""

import hashlib
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec

from ydcluster.rules.peer import ARBITER_NAME
from ydcluster.rules.timing import Timing
from ydproto.errors import SetupError
from ydproto.text import read_text
from ydstorage.folder import Identity

SERVER_NAMES = ("a", "b")

DEFAULT_SEAT = "oms"
"""At the simulated exchange, when no seat is configured."""

# The key of [tls] that gives each kind of listener TLS. UDP and the simulated exchange have none.
_TLS_SWITCHES = {"grpc": "grpc", "metrics": "metrics"} | dict.fromkeys(
    ("clients", "xtcp", "names"), "clients"
)

_Path = Annotated[str, msgspec.Meta(min_length=1)]
_Seconds = Annotated[float, msgspec.Meta(ge=0.01, le=3600)]
_SeatName = Annotated[str, msgspec.Meta(pattern=r"\A[\w-]{1,32}\Z")]
_HostName = Annotated[str, msgspec.Meta(pattern=r"\A[A-Za-z0-9_.:-]{1,253}\Z")]
_FlowControl = Annotated[str, msgspec.Meta(pattern=r"\A(-?[0-9]{1,6}(/-?[0-9]{0,7})?)?\Z")]


class _Table(msgspec.Struct, forbid_unknown_fields=True):
    pass


class _TimingTable(_Table):
    heartbeat_interval: _Seconds = Timing.heartbeat / 1000
    heartbeat_timeout: _Seconds = Timing.timeout / 1000
    hang_timeout: _Seconds = Timing.hang_timeout / 1000
    max_resend_age: _Seconds = Timing.max_resend_age / 1000


class _NodeTable(_Table):
    data: _Path
    peer: Annotated[list[str], msgspec.Meta(min_length=1, max_length=2)]
    metrics: str
    clients: str | None = None
    udp: str | None = None
    xtcp: str | None = None
    names: str | None = None
    aliases: Annotated[list[_HostName], msgspec.Meta(max_length=16)] = []


class _NodesTable(_Table):
    a: _NodeTable
    b: _NodeTable | None = None
    arb: _NodeTable | None = None


class _ExchangeTable(_Table):
    address: str
    folder: _Path = "exchange"
    ticks: list[str] = []
    tick_speed: Annotated[float, msgspec.Meta(gt=0, le=1000)] = 1.0


class _SeatTable(_Table):
    address: str
    kind: str = "simulated"
    exchanges: list[str] = []
    accounts: list[str] = []
    insert_flow_control: _FlowControl = ""
    cancel_flow_control: _FlowControl = ""
    options: dict[str, Any] = {}


class Clients(msgspec.Struct, forbid_unknown_fields=True, frozen=True):
    """Times are in seconds."""

    login_deadline: _Seconds = 10.0
    max_before_login: Annotated[int, msgspec.Meta(ge=1, le=2000)] = 1000
    failed_login_delay: _Seconds = 3.0


class Trading(msgspec.Struct, forbid_unknown_fields=True, frozen=True):
    """Times are in seconds."""

    missing_order_gap: _Seconds = 60.0
    min_select_connection_gap: _Seconds = 60.0
    max_select_connection_gap: _Seconds = 300.0
    require_statement_confirmed: bool = False
    send_first: bool = True


class _TlsTable(_Table):
    folder: _Path = "tls"
    grpc: bool = True
    clients: bool = False
    metrics: bool = False
    barred_operators: Annotated[list[str], msgspec.Meta(max_length=1000)] = []


class _PlaintextTable(_Table):
    grpc: bool = False
    clients: bool = False
    udp: bool = False
    xtcp: bool = False
    names: bool = False
    metrics: bool = False
    exchange: bool = False


class _File(_Table):
    cluster: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{4,32}\Z")]
    nodes: _NodesTable
    exchange: _ExchangeTable
    timing: _TimingTable = msgspec.field(default_factory=_TimingTable)
    clients: Clients = Clients()
    trading: Trading = Trading()
    seats: Annotated[dict[_SeatName, _SeatTable], msgspec.Meta(max_length=16)] = {}
    tls: _TlsTable = msgspec.field(default_factory=_TlsTable)
    allow_plaintext: _PlaintextTable = msgspec.field(default_factory=_PlaintextTable)
    testing: bool = False
    alone: str | None = None


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """By its spelling alone: any other name may come to mean anything."""
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


@dataclass(frozen=True)
class Host:
    identity: Identity
    data: Path
    peer: tuple[Address, ...]
    """On the arbitration network, and then on the backup path if there is one."""
    metrics: Address
    clients: Address | None = None
    udp: Address | None = None
    xtcp: Address | None = None
    names: Address | None = None
    """Where the arbiter tells clients which host is the primary."""
    aliases: tuple[str, ...] = ()
    """Other names by which clients reach it, for its certificate."""

    @property
    def name(self) -> str:
        return self.identity.node

    @property
    def addresses(self) -> list[Address]:
        """Those of TCP."""
        return [*self.peer, self.metrics, *filter(None, (self.clients, self.xtcp, self.names))]


@dataclass(frozen=True)
class Exchange:
    address: Address
    folder: Path
    ticks: tuple[Path, ...]
    tick_speed: float


@dataclass(frozen=True)
class SeatConfig:
    name: str
    address: Address
    kind: str = "simulated"
    exchanges: tuple[str, ...] = ()
    """Those that it serves; all of them if empty."""
    accounts: tuple[str, ...] = ()
    """Those to which it is dedicated; it is public if empty."""
    insert_flow_control: str = ""
    cancel_flow_control: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    """For its kind to read."""
    folder: Path = Path()
    """Paths among the options are relative to this."""


@dataclass(frozen=True)
class Tls:
    folder: Path
    grpc: bool
    clients: bool
    metrics: bool
    barred_operators: frozenset[str]


@dataclass(frozen=True)
class Config:
    path: Path
    cluster: str
    hosts: dict[str, Host]
    exchange: Exchange
    timing: Timing
    testing: bool
    seats: tuple[SeatConfig, ...]
    clients: Clients
    trading: Trading
    tls: Tls
    plaintext: tuple[str, ...]
    """The keys of the addresses that are beyond loopback and have no TLS."""
    digest: str
    """Equal for two files that differ only in layout and comments."""

    def host(self, name: str) -> Host:
        if name not in self.hosts:
            raise SetupError(f"{self.path} has no node {name}; it has {', '.join(self.hosts)}.")
        return self.hosts[name]


def load(path: Path) -> Config:
    try:
        text = read_text(path)
    except OSError as error:
        raise SetupError(
            f"Cannot read {path}: {error.strerror}.\n"
            "Give -c the cluster.toml that `ydctl init DIR` wrote."
        ) from None
    except ValueError as error:
        raise SetupError(f"Cannot read {path}: {error}.") from None
    return parse(path, text)


def parse(path: Path, text: str) -> Config:
    try:
        return _build(path, msgspec.convert(tomllib.loads(text), _File))
    except RecursionError:
        cause = "brackets are nested too deeply"
    except (ValueError, msgspec.ValidationError) as error:
        cause = str(error).replace("`$.", "`").replace("Object ", "it ").replace("field", "key")
    raise SetupError(f"{path}: {cause}.\nCorrect it; docs/configuration.md lists every key.")


def _build(path: Path, file: _File) -> Config:
    tables = {name: t for name, t in msgspec.structs.asdict(file.nodes).items() if t is not None}
    if len(tables) == 2:
        raise ValueError("the nodes must be a alone, or a, b and arb")
    if file.alone is not None:
        if file.alone not in tables or file.alone == ARBITER_NAME:
            raise ValueError(f"alone is {file.alone!r}, which is not one of the servers")
        tables = {file.alone: tables[file.alone]}
    hosts = {
        name: _host(path, Identity(file.cluster, name, len(tables)), table)
        for name, table in tables.items()
    }
    exchange = Exchange(
        _address(file.exchange.address, "exchange.address"),
        path.parent / file.exchange.folder,
        tuple(path.parent / ticks for ticks in file.exchange.ticks),
        file.exchange.tick_speed,
    )
    addresses = [exchange.address, *(a for host in hosts.values() for a in host.addresses)]
    for address in addresses:
        if addresses.count(address) > 1:
            raise ValueError(f"the address {address} is given twice")
    timing = Timing(*(round(seconds * 1000) for seconds in msgspec.structs.astuple(file.timing)))
    if timing.timeout < 4 * timing.heartbeat:
        raise ValueError("timing.heartbeat_timeout must be at least 4 times heartbeat_interval")
    if timing.hang_timeout < timing.timeout:
        raise ValueError("timing.hang_timeout must not be below heartbeat_timeout")
    seats = tuple(_seat(path, name, table) for name, table in file.seats.items())
    seats = seats or (SeatConfig(DEFAULT_SEAT, exchange.address),)
    plaintext = tuple(dict.fromkeys(_allowed_plaintext(file, hosts.values(), exchange)))
    given = file.tls
    barred = frozenset(given.barred_operators)
    tls = Tls(path.parent / given.folder, given.grpc, given.clients, given.metrics, barred)
    digest = hashlib.sha256(msgspec.json.encode(file, order="deterministic")).hexdigest()[:12]
    rest = (file.clients, file.trading, tls, plaintext, digest)
    return Config(path, file.cluster, hosts, exchange, timing, file.testing, seats, *rest)


def _allowed_plaintext(file: _File, hosts: Iterable[Host], exchange: Exchange) -> Iterator[str]:
    listeners = [("exchange", "exchange.address", exchange.address)]
    for host in hosts:
        listeners += [("grpc", f"nodes.{host.name}.peer", address) for address in host.peer]
        for door in ("clients", "udp", "xtcp", "names", "metrics"):
            if address := getattr(host, door):
                listeners.append((door, f"nodes.{host.name}.{door}", address))
    for kind, key, address in listeners:
        switch = _TLS_SWITCHES.get(kind)
        if address.is_loopback or (switch and getattr(file.tls, switch)):
            continue
        if not getattr(file.allow_plaintext, kind):
            remedy = f"set tls.{switch} = true" if switch else "move it to loopback"
            raise ValueError(
                f"{key} is {address}, which would listen beyond loopback without TLS; "
                f"{remedy}, or accept that with allow_plaintext.{kind} = true"
            )
        yield key


def _seat(path: Path, name: str, table: _SeatTable) -> SeatConfig:
    return SeatConfig(
        name,
        _address(table.address, f"seats.{name}.address"),
        table.kind,
        tuple(table.exchanges),
        tuple(table.accounts),
        table.insert_flow_control,
        table.cancel_flow_control or table.insert_flow_control,
        table.options,
        path.parent,
    )


def _host(path: Path, identity: Identity, table: _NodeTable) -> Host:
    name = identity.node
    key = f"nodes.{name}"
    optional = {door: getattr(table, door) for door in ("clients", "udp", "xtcp", "names")}
    for door, text in optional.items():
        if text is not None and (name == ARBITER_NAME) != (door == "names"):
            who = (
                "only the arbiter names the primary"
                if door == "names"
                else "the arbiter takes no clients"
            )
            raise ValueError(f"{key}.{door} is set, but {who}")
    if name != ARBITER_NAME and table.clients is None:
        raise ValueError(f"{key}.clients is missing")
    return Host(
        identity,
        path.parent / table.data,
        tuple(_address(text, f"{key}.peer") for text in table.peer),
        _address(table.metrics, f"{key}.metrics"),
        **{door: _address(t, f"{key}.{door}") for door, t in optional.items() if t is not None},
        aliases=tuple(table.aliases),
    )


def _address(text: str, key: str) -> Address:
    host, _, port = text.strip().rpartition(":")
    if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError(f'{key} is {text!r}, not a host and port such as "127.0.0.1:21000"')
    return Address(host.strip("[]"), int(port))
