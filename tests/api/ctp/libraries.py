"""Finds the bindings that are installed, and builds our libraries for them."""

import os
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.api.ctp.binding import ROOT

PROGRAMS = Path(os.environ.get("YD_CTP_PROGRAMS", ROOT / ".ctp-programs"))


def installed(package):
    """The folder of one of other people's packages. Skips the test if it is missing."""
    if not (PROGRAMS / package).is_dir():
        pytest.skip(f"needs {package}: run tests/api/ctp/install-programs")
    return PROGRAMS / package


def binding_environment(binding):
    """The variables with which a program can import the binding."""
    if binding == "ctp":
        if not find_spec("ctp"):
            pytest.skip("needs the extra [ctp]")
        return {}
    installed(binding)
    return {"PYTHONPATH": str(PROGRAMS), "LOCPATH": str(PROGRAMS / "locale")}
