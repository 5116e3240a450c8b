"""The conformance checks, through the real binding over our library, against the awkward front."""

import pytest

from tests.ctp_front import front  # noqa: F401
from tests.server.seats.ctp.venue import CtpVenue
from ydserver.seats import conformance

pytestmark = pytest.mark.ctp


@pytest.mark.parametrize("check", conformance.CHECKS)
@pytest.mark.parametrize("fence", ["single_session", "query"])
async def test_the_ctp_seat_conforms(front, tmp_path, check, fence):  # noqa: F811
    front.set(max_sessions=1 if fence == "single_session" else 6, linger_ms=100)
    with CtpVenue(front, tmp_path, fence=fence) as venue:
        await check(venue)
