import pytest

from tests.ops.exchange.messages import INSTRUMENTS
from tests.ops.exchange.rig import Rig
from ydops.exchange.folder import create


@pytest.fixture
def rig():
    return Rig()


@pytest.fixture
def trader(rig):
    return rig.log_on("s1")


@pytest.fixture
def folder(tmp_path):
    create(tmp_path / "exchange", INSTRUMENTS)
    return tmp_path / "exchange"
