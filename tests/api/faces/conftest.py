import pytest

import ydapi
from tests.api.faces.listening import Listener
from tests.api.venue import PASSWORD


@pytest.fixture
def start():
    """Starts a YDApi, and returns it with its listener once it has caught up."""
    started = []

    async def start(venue, account=None, lines="", listener=None, **options):
        account, heard = account or await venue.account(), listener or Listener()
        heard.api = api = ydapi.YDApi(heard, account, PASSWORD, venue.config(lines), **options)
        started.append(api)
        assert api.start(timeout=60)
        await heard.next("caughtup")
        return api, heard

    yield start
    for api in started:
        api.stop()
