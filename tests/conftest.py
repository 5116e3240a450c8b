import os
from pathlib import Path

import pytest

from tests.api.ctp.libraries import binding_environment
from ydapi.ctp.build import build, environment


@pytest.fixture(scope="session")
def data():
    """The folder of real instruments, ticks and order flow."""
    folder = os.environ.get("YD_DATA")
    if not folder:
        pytest.skip("needs real market data: set YD_DATA to its folder")
    return Path(folder)


@pytest.fixture(scope="session")
def ydctp(tmp_path_factory):
    """The variables with which a program on the ctp-python binding loads our libraries."""
    variables, folder = binding_environment("ctp"), tmp_path_factory.mktemp("ydctp")
    build(folder, "6.7.13")
    return variables | environment(folder)


@pytest.fixture
def save(tmp_path):
    def save(content, name="input"):
        path = tmp_path / name
        path.unlink(missing_ok=True)  # overwriting makes some file systems flush
        path.write_bytes(content)
        return path

    return save


def pytest_collection_modifyitems(items):
    """Tests that need extra time start first, so that the other workers never wait for them."""
    items.sort(key=lambda item: item.get_closest_marker("timeout") is None)
