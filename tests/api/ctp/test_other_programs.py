"""Other people's binaries trade through ydCTP. `install-programs`, in this folder, gets them.

Each program finds one lot on offer in the market data, bids for three, and cancels the rest.
"""

import asyncio
import functools
import json

import pytest

from tests.api.ctp import other_programs
from tests.api.ctp.binding import run, start
from tests.api.ctp.libraries import binding_environment
from tests.api.venue import PASSWORD
from ydapi import Direction, Offset, OrderStatus
from ydapi.ctp.build import build, environment

pytestmark = pytest.mark.ctp
RESULT = {"price": 3210, "volume": 1, "left": 2, "position": 1}


@pytest.fixture(scope="module")
def libraries(tmp_path_factory):
    @functools.cache
    def libraries(version):
        build(folder := tmp_path_factory.mktemp("ydctp"), version)
        return folder

    return libraries


@pytest.fixture
async def buyer(venue):
    """A client of the program's account, with one lot on offer to it."""
    seller, buyer = await venue.trader(), await venue.trader()
    await seller.insert_order("rb2505", Direction.SELL, Offset.OPEN, 3210)
    return buyer


async def assert_bought_and_cancelled(venue, buyer):
    [order] = (await venue.log_in(buyer.account.id)).orders
    assert (order.volume, order.traded, order.status) == (3, 1, OrderStatus.CANCELED)


def variables(venue, package):
    return binding_environment(package) | {"YD_CLIENT_CONFIG": str(venue.cluster.client_ini)}


async def test_script_on_the_openctp_wheel(venue, buyer, libraries, tmp_path):
    settings = variables(venue, "openctp_ctp") | environment(libraries("6.7.11"))
    arguments = other_programs.openctp_script, settings, buyer.account.id, PASSWORD
    found = await asyncio.to_thread(run, *arguments, binding="openctp_ctp", cwd=tmp_path)
    assert (found["trade"]["Price"], found["order"]["VolumeTraded"]) == (3210, 1)
    assert "撤单" in found["order"]["StatusMsg"]
    assert {it["ExchangeID"] for it in found["Exchange"]} >= {"SHFE", "DCE"}
    assert [it["Position"] for it in found["InvestorPosition"]] == [1]
    assert found["TradingAccount"][0]["Commission"] == buyer.account.commission > 0
    await assert_bought_and_cancelled(venue, buyer)


async def test_wtpys_loader_and_trader(venue, buyer, libraries, tmp_path):
    # wtpy drops a first tick that is ahead of its own clock, so that must be China's.
    settings = variables(venue, "wtpy") | {"TZ": "CST-8"}
    arguments = settings, buyer.account.id, PASSWORD, libraries("6.3.15")
    for program in other_programs.wtpy_loader, other_programs.wtpy_strategy:
        process = start(program, *arguments, cwd=tmp_path)
        try:
            output = await asyncio.to_thread(process.communicate, timeout=90)
        finally:
            process.kill()
        assert process.returncode == 0, output
    contracts = json.loads((tmp_path / "contracts.json").read_text(errors="replace"))
    assert contracts["CFFEX"]["IF2506"]["maxlimitqty"] == 20
    assert json.loads((tmp_path / "result.json").read_text()) == RESULT
    await assert_bought_and_cancelled(venue, buyer)


async def test_vnpys_own_ctp_gateway(venue, buyer, libraries, tmp_path):
    settings = variables(venue, "vnpy_ctp") | environment(libraries("6.7.11"))
    arguments = other_programs.vnpy_gateway, settings, buyer.account.id, PASSWORD
    found = await asyncio.to_thread(run, *arguments, cwd=tmp_path)
    assert found == RESULT | {"balance": pytest.approx(10**8 - buyer.account.commission)}
    await assert_bought_and_cancelled(venue, buyer)
