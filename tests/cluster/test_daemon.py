import json
import os
import re
import subprocess
import sys

import pytest

FORGERY = "x\r\n2026-01-01T00:00:00.000Z info ydserver: now primary\u2028\x85\x1b[2J 螺纹"

PROGRAM = f"""
import logging
from ydcluster import logs
logs.start("ydserver", "a")
logs.follow_epoch(lambda: 7)
logging.info("epoch %d: refusing %s", 7, {FORGERY!r})
logging.error("stopping", exc_info=ValueError("two\\nlines"))
logging.info("%s", "long" * 10_000)
"""


def stderr_of(log_format, *arguments):
    environment = os.environ | {"YD_LOG_FORMAT": log_format, "PYTHONUTF8": "1"}
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    return done.returncode, done.stderr.decode().splitlines()


def test_no_text_and_no_traceback_can_make_a_second_line():
    _, (refusal, stop, long) = stderr_of("", "-c", PROGRAM)
    assert re.match(
        r"[\d-]{10}T[\d:.]{12}Z info ydserver node=a epoch=7: refusing x\\r\\n", refusal
    )
    assert refusal.isprintable() and refusal.endswith("螺纹")
    assert stop.endswith(r"stopping\nValueError: two\nlines")
    assert len(long) < 4100


def test_json_keeps_the_text_as_it_was():
    refusal, stop, _ = map(json.loads, stderr_of("json", "-c", PROGRAM)[1])
    assert (refusal["node"], refusal["epoch"], refusal["reason"]) == ("a", 7, f"refusing {FORGERY}")
    assert (stop["level"], stop["traceback"]) == ("error", "ValueError: two\nlines")


@pytest.mark.slow
def test_a_daemon_that_cannot_start_says_why_in_the_chosen_format(tmp_path):
    arguments = "-m", "ydarb", "-c", tmp_path / "missing.toml"
    code, (line,) = stderr_of("text", *arguments, "--log-format", "json")
    assert (code, json.loads(line)["reason"][:11]) == (2, "Cannot read")
    code, lines = stderr_of("xml", *arguments)
    assert (code, lines[:2]) == (2, ["YD_LOG_FORMAT is 'xml'.", "Set it to text or json."])


def test_a_deposed_server_hangs_up_on_its_clients_before_it_exits_but_not_on_its_guard():
    script = """
import os, socket
from ydcluster import daemon
listener = socket.create_server(("127.0.0.1", 0))
client = socket.create_connection(listener.getsockname())
ours, (link, guard) = listener.accept(), socket.socketpair()
def look(code):
    link.send(b"alive")
    print(code, client.recv(1), guard.recv(5))
os._exit = look
daemon.stop(daemon.Deposed("b is in a later epoch"))
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.stdout == "3 b'' b'alive'\n", ran.stderr
