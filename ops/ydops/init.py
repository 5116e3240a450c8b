"""`ydctl init`: a new cluster's configuration, data folders and simulated exchange."""

import os
import shutil
from datetime import UTC, datetime
from pathlib import Path

from ydcluster import config, private
from ydcluster.config import Config
from ydops import day
from ydops.deploy import authority, bundles
from ydops.deploy.layout import NODES, Layout, client_ini, cluster_toml
from ydops.exchange import folder as exchange_folder
from ydops.inputs import Inputs
from ydproto.errors import SetupError
from ydproto.units import SCALE
from ydstorage.store import Store

PORTS = 40
"""All of a cluster's ports are fewer than this above the base."""

_ON_THIS_MACHINE = Layout()


def create(
    folder: Path,
    inputs: Inputs,
    base_port: int,
    single: bool = False,
    testing: bool = False,
    layout: Layout = _ON_THIS_MACHINE,
) -> Config:
    """Makes all of it or nothing. For real hosts it makes bundles, and returns the operator's."""
    if not 1 <= base_port <= 65536 - PORTS:
        raise SetupError(f"--base-port is {base_port}; make it from 1 to {65536 - PORTS}.")
    names = ["cluster.toml", "client.ini", "data", "exchange", "tls"]
    names += ["accounts.csv"] if inputs.accounts_are_made_up else []
    if layout.hosts:
        names = [*NODES, bundles.OPERATOR, bundles.CLIENTS, bundles.EXCHANGE]
    for name in names:
        if os.path.lexists(folder / name):
            raise SetupError(
                f"{folder / name} already exists, and init overwrites nothing.\n"
                "Choose another folder."
            )
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        if not layout.hosts:
            return _write(folder, inputs, base_port, single, testing, layout)
        whole = _write(folder / bundles.OPERATOR, inputs, base_port, single, testing, layout)
        bundles.split(whole, inputs.ticks)
        return whole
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


def _write(
    folder: Path, inputs: Inputs, base_port: int, single: bool, testing: bool, layout: Layout
) -> Config:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "cluster.toml"
    nodes = NODES[:1] if single else NODES
    ticks, ca_file = [str(file.resolve()) for file in inputs.ticks], "tls/ca.pem"
    if layout.hosts:
        ticks, ca_file = bundles.tick_files(inputs.ticks), "ca.pem"
    # Private, as a seat's password may go into it.
    private.write(path, cluster_toml(layout, nodes, base_port, ticks, testing).encode())
    cluster = config.load(path)
    authority.create(cluster)
    (folder / "client.ini").write_text(client_ini(cluster, ca_file), encoding="utf-8")
    if inputs.accounts_are_made_up:
        rows = [f"{row.id},{row.password},{row.balance // SCALE}\n" for row in inputs.accounts]
        (folder / "accounts.csv").touch(mode=0o600)
        (folder / "accounts.csv").write_text("account,password,balance\n" + "".join(rows))
    exchange_folder.create(cluster.exchange.folder, inputs.instruments)
    batches = day.opening_batches(inputs, datetime.now(UTC))
    for host in cluster.hosts.values():
        Store.create(host.data, host.identity, batches)
    return cluster
