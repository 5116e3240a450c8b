"""The vendor's own library, against loopback ports at which there is no front."""

import asyncio
import os
import pickle
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.server.seats.ctp.venue import options_for
from tests.system.steps import is_alive, until
from ydcluster.config import Address, SeatConfig
from ydproto import clock
from ydserver.seats.ctp import library, options
from ydserver.seats.ctp.seat import CtpKind, Dialler

pytestmark = pytest.mark.ctp


@pytest.fixture
def port():
    """It refuses connections until it is made to listen."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield bound


def config_for(port, folder):
    address = Address(*port.getsockname())
    given = options_for(folder, answer_timeout=0.3, market_data_address=str(address))
    return SeatConfig("oms", address, "ctp", (), ("ann",), options=given, folder=folder)


async def until_loaded(pid):
    await until(lambda: len(os.listdir(f"/proc/{pid}/task")) > 1)
    assert "site-packages/ctp/libthosttraderapi_se.so" in Path(f"/proc/{pid}/maps").read_text()


@pytest.mark.parametrize("is_silent", [False, True], ids=["refusing", "silent"])
async def test_one_child_outlasts_the_attempts_and_is_replaced_if_killed(port, tmp_path, is_silent):
    kind = CtpKind(config_for(port, tmp_path))
    if is_silent:
        port.listen()

    async def attempt():
        with pytest.raises(OSError, match=r"does not answer|has died"):
            await kind.connect()
        return kind.trading.library.pid

    await until_loaded(first := await attempt())
    await until_loaded(kind.market.library.pid)
    if is_silent:
        (await asyncio.to_thread(port.accept))[0].close()
    folder = Path(os.readlink(f"/proc/{first}/cwd"))
    assert await attempt() == first
    os.kill(first, signal.SIGKILL)
    await until(lambda: not folder.exists())
    second = await attempt()
    assert second != first
    kind.close()
    await until(lambda: not is_alive(second))


async def test_a_call_before_the_connection_or_with_a_bad_field_ends_the_child(port, tmp_path):
    settings = options.read(config_for(port, tmp_path))
    for fields, words in ({}, "ReqUserLogin returned -1"), ({"UserID": "u" * 99}, "Error"):
        child = await library.Library.start(settings, asyncio.Event())
        child.call("ReqUserLogin", fields)
        assert words in await until(lambda child=child: child.trouble)


async def test_many_seats_start_their_children_two_at_a_time(port, tmp_path, monkeypatch):
    monkeypatch.setattr(library, "_STARTING_SECONDS", 600)
    diallers = [Dialler(options.read(config_for(port, tmp_path))) for _ in range(3)]
    for dialler in diallers:
        await dialler.dial(asyncio.Event())
    assert [it.library is not None for it in diallers] == [True, True, False]
    diallers[0].close()
    await until(lambda: clock.now() >= diallers[2].start_at)
    await diallers[2].dial(asyncio.Event())
    assert diallers[2].library
    for dialler in diallers:
        dialler.close()


PARENT = """
import asyncio, pickle, sys
from ydserver.seats.ctp.library import Library
async def main():
    print((await Library.start(pickle.load(sys.stdin.buffer), asyncio.Event())).pid, flush=True)
    await asyncio.Event().wait()
asyncio.run(main())
"""


async def test_even_a_frozen_child_dies_with_its_parent_and_its_folder_is_removed(port, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", PARENT], **pipes) as parent:
        try:
            pickle.dump(options.read(config_for(port, tmp_path)), parent.stdin)
            parent.stdin.close()
            await until_loaded(child := int(parent.stdout.readline()))
            folder = Path(os.readlink(f"/proc/{child}/cwd"))
            os.kill(child, signal.SIGSTOP)
        finally:
            parent.kill()
    await until(lambda: not is_alive(child))
    library.remove_stale_folders.__wrapped__()
    assert not folder.exists()
