import pytest

from tests.trading.core import Core


@pytest.fixture
def core():
    return Core()
