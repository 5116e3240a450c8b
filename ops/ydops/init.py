"""`ydctl init`: a new cluster's configuration, data folders and simulated exchange."""

import json
import os
import secrets
import shutil
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from ydcluster import config
from ydcluster.config import Config
from ydcluster.rules.timing import Timing
from ydops import day
from ydops.deploy import authority
from ydops.exchange import folder as exchange_folder
from ydops.inputs import Inputs
from ydproto.errors import SetupError
from ydproto.units import SCALE
from ydstorage.store import Store

PORTS = 40
"""All of a cluster's ports are fewer than this above the base."""

_CLIENTS, _UDP, _XTCP, _PEER, _METRICS, _EXCHANGE = 0, 3, 6, 10, 20, 30
_NODES = ("a", "b", "arb")


def create(
    folder: Path, inputs: Inputs, base_port: int, single: bool = False, testing: bool = False
) -> Config:
    """Makes all of it or nothing."""
    if not 1 <= base_port <= 65536 - PORTS:
        raise SetupError(f"--base-port is {base_port}; make it from 1 to {65536 - PORTS}.")
    names = ["cluster.toml", "client.ini", "data", "exchange", "tls"]
    names += ["accounts.csv"] if inputs.accounts_are_made_up else []
    for name in names:
        if os.path.lexists(folder / name):
            raise SetupError(
                f"{folder / name} already exists, and init overwrites nothing.\n"
                "Choose another folder."
            )
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        return _write(folder, inputs, base_port, single, testing)
    except BaseException as error:
        for path in missing[-1:] or [folder / name for name in names]:
            shutil.rmtree(path, ignore_errors=True)
            if os.path.isfile(path):
                path.unlink()
        if isinstance(error, OSError):
            raise SetupError(
                f"Cannot write in {folder}: {error.strerror}.\nChoose another folder."
            ) from None
        raise


def _write(folder: Path, inputs: Inputs, base_port: int, single: bool, testing: bool) -> Config:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "cluster.toml"
    nodes = _NODES[:1] if single else _NODES
    path.write_text(_cluster_toml(nodes, base_port, inputs.ticks, testing), encoding="utf-8")
    cluster = config.load(path)
    authority.create(cluster)
    (folder / "client.ini").write_text(_client_ini(cluster), encoding="utf-8")
    if inputs.accounts_are_made_up:
        rows = [f"{row.id},{row.password},{row.balance // SCALE}\n" for row in inputs.accounts]
        (folder / "accounts.csv").touch(mode=0o600)
        (folder / "accounts.csv").write_text("account,password,balance\n" + "".join(rows))
    exchange_folder.create(cluster.exchange.folder, inputs.instruments)
    today = day.trading_day(datetime.now(UTC))
    batches = day.first_batches(day.opening_records(today, inputs.instruments, inputs.accounts))
    for host in cluster.hosts.values():
        Store.create(host.data, host.identity, batches)
    return cluster


def _cluster_toml(
    nodes: Sequence[str], base_port: int, ticks: Sequence[Path], testing: bool
) -> str:
    lines = [
        "# Paths are relative to this file. Times are in seconds.",
        f'cluster = "{secrets.token_hex(6)}"',
        f"testing = {str(testing).lower()}",
        "",
        "[timing]",
        f"heartbeat_interval = {Timing.heartbeat / 1000}",
        f"heartbeat_timeout = {Timing.timeout / 1000}",
        f"hang_timeout = {Timing.hang_timeout / 1000}",
        f"max_resend_age = {Timing.max_resend_age / 1000}",
    ]
    for index, name in enumerate(nodes):
        port = base_port + index
        lines += ["", f"[nodes.{name}]", f'data = "data/{name}"']
        doors = {"clients": _CLIENTS, "udp": _UDP, "xtcp": _XTCP}
        for door, offset in ({"names": _CLIENTS} if name == "arb" else doors).items():
            lines.append(f'{door} = "127.0.0.1:{port + offset}"')
        lines += [
            f'peer = ["127.0.0.1:{port + _PEER}"]',
            f'metrics = "127.0.0.1:{port + _METRICS}"',
        ]
    lines += [
        "",
        "[exchange]",
        f'address = "127.0.0.1:{base_port + _EXCHANGE}"',
        'folder = "exchange"',
        f"ticks = {json.dumps([str(path.resolve()) for path in ticks], ensure_ascii=False)}",
    ]
    return "\n".join(lines) + "\n"


def _client_ini(cluster: Config) -> str:
    sites = [host.clients for host in cluster.hosts.values() if host.clients]
    lines = [f"RecoverySiteCount={len(sites)}"]
    for suffix, site in zip(("", "2"), sites, strict=False):
        lines += [f"TradingServerIP{suffix}={site.host}", f"TradingServerPort{suffix}={site.port}"]
    return "\n".join([*lines, "TradingProtocol=TCP", ""])
