import asyncio
from contextlib import AsyncExitStack, suppress

import pytest

import ydapi
from tests.api.venue import Venue, running


@pytest.fixture(scope="session")
def _shared(tmp_path_factory):
    with running(tmp_path_factory.mktemp("venue"), single=True) as cluster:
        asyncio.run(cluster.until_started())
        yield cluster


@pytest.fixture
async def venue(_shared):
    """One host that the stories share. Each gets accounts of its own, and empty order books."""
    async with AsyncExitStack() as stack:
        venue = Venue(_shared, stack)
        yield venue
        await venue.set_status(ydapi.TradingStatus.CONTINUOUS)
        admin = await venue.admin()
        for account in venue.accounts:
            with suppress(ydapi.Rejected):
                await admin.cancel_all(account=account, held=True)


@pytest.fixture
async def own_venue(tmp_path):
    """Starts a cluster that a story may break."""
    async with AsyncExitStack() as stack:

        async def start(**options):
            cluster = stack.enter_context(running(tmp_path, **options))
            await cluster.until_started()
            return Venue(cluster, stack)

        yield start
