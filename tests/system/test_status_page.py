"""The arbiter's status page, in Chromium."""

import json
import re
import shutil

import pytest
from playwright.async_api import async_playwright, expect

from tests.system.conftest import PATIENT, started
from tests.system.monitoring import let_loops_hang
from tests.system.steps import roles, ydctl
from ydarb import promotions as history
from ydops.cluster import commands

pytestmark = pytest.mark.deploy

MARKUP = '<img src=x onerror="document.title=1"><b>螺纹</b>'


@pytest.fixture
async def page():
    expect.set_options(timeout=60_000)
    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=flags
        )
        yield await browser.new_page(viewport={"width": 1080, "height": 800})
        await browser.close()


async def test_the_page_follows_a_failover_and_says_when_it_has_lost_touch(page, make_cluster):
    cluster = make_cluster(**PATIENT)
    arbiter, hanging = cluster.config.hosts["arb"], let_loops_hang(cluster)
    (arbiter.data / history.FILE).write_text(json.dumps({"promotions": [{"reason": MARKUP}]}))
    old, new = await roles(await started(cluster))
    asked, errors = [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    await page.goto(f"http://{arbiter.metrics}/")
    headline, lost = page.locator("#headline"), page.locator("#lost")
    await expect(headline).to_have_text("Trading, and a failover would work now")
    await expect(page.locator(f"#host-{old} .role")).to_have_text("primary")
    await expect(page.locator("#links line.good")).to_have_count(3)
    await expect(page.locator("#rate")).to_have_text("0")
    await expect(page.locator("#history td").last).to_have_text(MARKUP)

    await commands.set_paused(cluster.config, True)
    await expect(page.locator("#why")).to_contain_text("NOT work now: automatic failover is paused")
    await commands.set_paused(cluster.config, False)

    for step, tone in (("close", "warn|bad"), ("open", "good")):
        assert (await ydctl(cluster, "day", step)).code == 0
        await expect(page.locator("#verdict")).to_have_class(re.compile(tone))
        await expect(page.locator("#day")).to_contain_text(step)

    await cluster.kill(old)
    await expect(page.locator(f"#host-{new} .role")).to_have_text("primary")
    await expect(headline).to_have_text("Trading, but a failover would NOT work now")
    await expect(page.locator(f"#host-{old}")).to_contain_text(" records, ")
    await expect(page.locator("#links line.bad")).to_have_count(2)
    await expect(page.locator("#history tr").first).to_contain_text(f"primary {old} has closed")

    with hanging("arb"):
        await expect(lost).to_contain_text("Lost touch with the arbiter: its event loop")
        await expect(lost).to_be_visible()
    await expect(lost).to_be_hidden()
    await cluster.freeze("arb")
    await expect(lost).to_contain_text("it does not answer")
    cluster.thaw("arb")
    await expect(lost).to_be_hidden()
    assert errors == []
    assert all(url.startswith(f"http://{arbiter.metrics}/") for url in asked)
