import pytest

from tests.ops.exchange.floor import Floor
from tests.ops.exchange.messages import INSTRUMENTS
from ydops.exchange.folder import create


@pytest.fixture
def floor():
    return Floor()


@pytest.fixture
def trader(floor):
    return floor.log_on("s1")


@pytest.fixture
def folder(tmp_path):
    create(tmp_path / "exchange", INSTRUMENTS)
    return tmp_path / "exchange"
