import pytest

from tests.ops.exchange.ctp.rig import Rig


@pytest.fixture
def rig():
    return Rig()


@pytest.fixture
def trader(rig):
    return rig.log_in("1001")


@pytest.fixture
def other(rig):
    return rig.log_in("1002")
