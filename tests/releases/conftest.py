import re
import shutil
import tarfile
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from tests.system.conftest import show_logs
from ydcluster import config
from ydops.cluster import init
from ydops.cluster.local import LocalCluster
from ydops.lab.scratch import claim_ports


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    """What a0b3bda stored and said. make_fixture.py lists the files."""
    folder = tmp_path_factory.mktemp("a0b3bda")
    with tarfile.open(Path(__file__).with_name("a0b3bda.tar.xz")) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
        archive.extractall(folder)
    return folder


@pytest.fixture
def said(unpacked):
    return unpacked / "said"


@pytest.fixture
def stored(unpacked, tmp_path):
    """A copy of the stored cluster, on free ports and not yet started."""
    folder = shutil.copytree(unpacked / "cluster", tmp_path / "cluster")
    claim, base = claim_ports()
    old_base = config.load(folder / "cluster.toml").hosts["a"].clients.port
    ports = "|".join(str(old_base + offset) for offset in range(init.PORTS))
    for path in (folder / "cluster.toml", folder / "client.ini"):
        moved = re.sub(
            rf"\b({ports})\b", lambda port: str(int(port[0]) - old_base + base), path.read_text()
        )
        path.write_text(moved)
    with ExitStack() as made:
        made.enter_context(closing(claim))
        cluster = made.enter_context(LocalCluster(config.load(folder / "cluster.toml"), folder))
        cluster.folder = folder
        made.callback(show_logs, cluster)
        yield cluster
