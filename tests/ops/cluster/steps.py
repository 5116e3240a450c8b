"""Steps that the deployment stories share."""

import sys
import tomllib

from ydcluster import config
from ydops.backoffice.tables.loading import read_inputs
from ydops.cluster import init
from ydops.lab.scratch import toml_text


def made(folder):
    """A cluster that is never started."""
    return init.create(folder, read_inputs([], None, []), 21000)


def edit(cluster, changes):
    plan = tomllib.loads(cluster.path.read_text())
    for key, value in changes.items():
        *tables, last = key.split(".")
        table = plan
        for name in tables:
            table = table.setdefault(name, {})
        table[last] = value
    cluster.path.write_text(toml_text(plan))
    return config.load(cluster.path)


def secrets_in(folder):
    """The files that hold a key or a password, or its hash."""
    signs = (b"PRIVATE KEY", b"$argon2", b"password,")
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path for path in files if any(sign in path.read_bytes() for sign in signs)}


def start_altered(cluster, name, statement):
    """A guard of another release, or on a machine that is amiss."""
    script = f"{statement}\nfrom ydguard.__main__ import main\nmain()"
    command = [sys.executable, "-P", "-c", script, "-c", str(cluster.config.path), "--node", name]
    cluster.command = lambda _: command
    cluster.start(name)
    del cluster.command


def log(cluster, name):
    return (cluster.folder / f"{name}.log").read_text()
