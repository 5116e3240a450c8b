import pytest

from tests.server.rig import Rig
from tests.system.conftest import make_cluster  # noqa: F401


@pytest.fixture
def make_rig(monkeypatch):  # so that a test's patches outlast the last check
    """Every story ends with the primary, a replay of its flow and its clients in agreement."""
    rigs = []

    def make(*facts, **options):
        rigs.append(Rig(facts, **options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.assert_all_agree()


@pytest.fixture
def rig(make_rig):
    return make_rig()


@pytest.fixture
def exchange(rig):
    return rig.exchange


@pytest.fixture
def ann(rig):
    return rig.log_in("ann")


@pytest.fixture
def bob(rig):
    return rig.log_in("bob")


@pytest.fixture
def admin(rig):
    return rig.log_in("admin")
