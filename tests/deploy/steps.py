"""Steps that the deployment stories share."""

import tomllib

from ydcluster import config
from ydops import init
from ydops.chaos.rig import toml_lines
from ydops.inputs import read_inputs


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
    cluster.path.write_text("\n".join(toml_lines(plan)))
    return config.load(cluster.path)
