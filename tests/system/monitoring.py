"""Looking at a real cluster as its operator's tools do."""

import asyncio
import inspect
import sys
import urllib.error
import urllib.request
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from signal import SIGUSR1

from prometheus_client.parser import text_string_to_metric_families

FILES = Path(str(files("ydops"))) / "deploy" / "files"
MANUAL = Path(__file__).parents[2] / "docs/operators/monitoring.md"

_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))

# The real daemon, whose main thread blocks on SIGUSR1 for as long as a file exists.
_HANGING = """
import os, runpy, signal, sys, time
flag, module = sys.argv.pop(1), sys.argv.pop(1)
def hang(*_):
    while os.path.exists(flag):
        time.sleep(0.02)
signal.signal(signal.SIGUSR1, hang)
runpy.run_module(module, run_name="__main__")
"""


async def fetch(address, path):
    def get():
        try:
            with _HTTP.open(f"http://{address}{path}", timeout=30) as page:
                return page.status, page.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    return await asyncio.to_thread(get)


async def get(cluster, name, path):
    return await fetch(cluster.config.hosts[name].metrics, path)


async def scrape(cluster, name):
    """By the name and then the labels' values, in the order of the labels' names."""
    _, text = await get(cluster, name, "/metrics")
    return {
        " ".join(
            [sample.name, *(sample.labels[key] for key in sorted(sample.labels))]
        ): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


async def eventually(look, wanted=bool, seconds=60):
    seen = None
    try:
        async with asyncio.timeout(seconds):
            while True:
                seen = look()
                seen = await seen if inspect.isawaitable(seen) else seen
                if wanted(seen):
                    return seen
                await asyncio.sleep(0.05)
    except TimeoutError:
        raise AssertionError(f"gave up; the last look gave {seen}") from None


async def scrape_until(cluster, name, wanted):
    return await eventually(lambda: scrape(cluster, name), wanted)


def let_loops_hang(cluster):
    """Before it starts. Gives a context in which that guard's or arbiter's event loop hangs."""
    flag, command = cluster.folder / "hang", cluster.command
    cluster.command = lambda name: [sys.executable, "-c", _HANGING, flag, *command(name)[3:]]

    @contextmanager
    def hanging(name):
        flag.touch()
        cluster.processes[name].send_signal(SIGUSR1)
        try:
            yield
        finally:
            flag.unlink()

    return hanging
