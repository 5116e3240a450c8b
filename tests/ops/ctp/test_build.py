import ctypes

import pytest

from tests.ops.ctp.conftest import ydctl


@pytest.mark.ctp
def test_build_writes_both_libraries_and_says_how_to_load_them(tmp_path):
    assert "LD_PRELOAD=" in ydctl("ctp", "build", tmp_path, "--abi", "6.7.11")
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names == ["libthostmduserapi_se.so", "libthosttraderapi_se.so"]
    version = ctypes.CDLL(tmp_path / names[1])["_ZN19CThostFtdcTraderApi13GetApiVersionEv"]
    version.restype = ctypes.c_char_p
    assert version() == b"v6.7.11_ydCTP"
