"""cluster.toml: one file that describes the whole cluster, the same on every host."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec

from ydcluster.rules.peer import ARBITER_NAME
from ydcluster.rules.timing import Timing
from ydproto.errors import SetupError
from ydproto.text import read_text
from ydstorage.folder import Identity

SERVER_NAMES = ("a", "b")

_Path = Annotated[str, msgspec.Meta(min_length=1)]
_Seconds = Annotated[float, msgspec.Meta(ge=0.01, le=3600)]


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


class _NodesTable(_Table):
    a: _NodeTable
    b: _NodeTable | None = None
    arb: _NodeTable | None = None


class _ExchangeTable(_Table):
    address: str
    folder: _Path = "exchange"
    ticks: list[str] = []
    tick_speed: Annotated[float, msgspec.Meta(gt=0, le=1000)] = 1.0


class _File(_Table):
    cluster: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{4,32}\Z")]
    nodes: _NodesTable
    exchange: _ExchangeTable
    timing: _TimingTable = msgspec.field(default_factory=_TimingTable)
    testing: bool = False
    alone: str | None = None


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Host:
    identity: Identity
    data: Path
    peer: tuple[Address, ...]
    """On the arbitration network, and then on the backup path if there is one."""
    metrics: Address
    clients: Address | None

    @property
    def name(self) -> str:
        return self.identity.node

    @property
    def addresses(self) -> list[Address]:
        return [*self.peer, self.metrics, *([self.clients] if self.clients else [])]


@dataclass(frozen=True)
class Exchange:
    address: Address
    folder: Path
    ticks: tuple[Path, ...]
    tick_speed: float


@dataclass(frozen=True)
class Config:
    path: Path
    cluster: str
    hosts: dict[str, Host]
    exchange: Exchange
    timing: Timing
    testing: bool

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
    return Config(path, file.cluster, hosts, exchange, timing, file.testing)


def _host(path: Path, identity: Identity, table: _NodeTable) -> Host:
    name = identity.node
    key = f"nodes.{name}"
    if name == ARBITER_NAME and table.clients is not None:
        raise ValueError(f"{key}.clients is set, but the arbiter takes no clients")
    if name != ARBITER_NAME and table.clients is None:
        raise ValueError(f"{key}.clients is missing")
    return Host(
        identity,
        path.parent / table.data,
        tuple(_address(text, f"{key}.peer") for text in table.peer),
        _address(table.metrics, f"{key}.metrics"),
        None if table.clients is None else _address(table.clients, f"{key}.clients"),
    )


def _address(text: str, key: str) -> Address:
    host, _, port = text.strip().rpartition(":")
    if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError(f'{key} is {text!r}, not a host and port such as "127.0.0.1:21000"')
    return Address(host.strip("[]"), int(port))
