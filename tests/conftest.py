import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real instruments, ticks and order flow."""
    folder = os.environ.get("YD_DATA")
    if not folder:
        pytest.skip("needs real market data: set YD_DATA to its folder")
    return Path(folder)
