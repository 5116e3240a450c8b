from contextlib import ExitStack, closing

import pytest

from tests.ops.cluster.machines import Machine
from tests.system.conftest import cluster, make_cluster, patient_cluster, trading  # noqa: F401


@pytest.fixture
def machine(tmp_path):
    """Makes one. Those with `bridges` are switches for the others to join."""
    with ExitStack() as made:

        def make(name, bridges=()):
            one = made.enter_context(closing(Machine(tmp_path, name)))
            for bridge in bridges:
                one.do("ip", "link", "add", bridge, "up", "type", "bridge", "mcast_snooping", 0)
            return one

        yield make
