import re
from contextlib import ExitStack

import pytest

from ydcluster import config
from ydops.backoffice.tables.loading import Inputs, made_up_accounts
from ydops.backoffice.tables.samples import sample_instruments
from ydops.lab import load
from ydops.lab.scratch import ScratchCluster


@pytest.fixture
def make_cluster(tmp_path):
    """Makes a cluster without starting it. Keyword arguments are keys of [timing]."""
    with ExitStack() as made:

        def make(inputs=None, single=False, **timing):
            inputs = inputs or Inputs(sample_instruments(), made_up_accounts(2, 10**9))
            cluster = made.enter_context(ScratchCluster(tmp_path / "cluster", inputs, single))
            text = cluster.config.path.read_text()
            for key, seconds in timing.items():
                text = re.sub(rf"{key} = .*", f"{key} = {seconds}", text)
            cluster.config.path.write_text(text)
            cluster.config = config.load(cluster.config.path)
            made.callback(show_logs, cluster)
            return cluster

        yield make


def show_logs(cluster):
    """pytest prints them only if the test failed."""
    for path in sorted(cluster.folder.glob("*.log")):
        print(path.read_text()[-6000:])


async def started(cluster):
    cluster.start_all()
    await cluster.until_started()
    return cluster


@pytest.fixture
async def cluster(make_cluster):
    """With the default timing."""
    return await started(make_cluster())


PATIENT = {"heartbeat_timeout": 600, "hang_timeout": 600, "max_resend_age": 600}


@pytest.fixture
async def patient_cluster(make_cluster):
    """Its timeouts outlast the test: whatever happens here did not wait for one."""
    return await started(make_cluster(**PATIENT))


@pytest.fixture
def trading():
    return lambda cluster: load.running(cluster.connect, accounts=2)
