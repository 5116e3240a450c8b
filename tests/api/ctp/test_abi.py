"""The tables and the host, without a compiler or a binding."""

import struct

import pytest

from ydapi.ctp import build, host
from ydapi.ctp.abi import Abi, gbk
from ydproto.errors import SetupError


@pytest.mark.parametrize(
    ("version", "facts"),
    [
        ("6.3.15", (94, 125, 23, 73, 656)),
        ("6.7.11", (133, 164, 26, 75, 872)),
        ("6.7.13", (140, 178, 26, 76, 872)),
    ],
)
def test_each_version_has_its_own_slots_and_sizes(version, facts):
    abi = Abi(version, "trader")
    insert = next(call for call in abi.calls if call.name == "ReqOrderInsert")
    report = abi.callbacks["OnRtnOrder"]
    assert (
        len(abi.calls),
        len(abi.callbacks),
        insert.slot,
        report.slot,
        report.layout.size,
    ) == facts


def test_text_is_cut_between_characters_and_keeps_its_end_mark():
    assert gbk("a资金", 4) == "a资".encode("gbk")
    assert gbk("😀", 4) == b"?"
    layout = Abi("6.7.13", "trader").layouts["InputOrder"]
    assert layout.unpack(layout.pack({"OrderRef": "1" * 20}))["OrderRef"] == "1" * 12


def test_field_of_another_version_is_dropped_and_a_misspelt_one_is_not():
    layout = Abi("6.3.15", "trader").layouts["Order"]
    assert layout.pack({"OrderMemo": "x"}) == bytes(layout.size)
    with pytest.raises(KeyError, match="OrderMemmo"):
        layout.pack({"OrderMemmo": "x"})


class Transport:
    def __init__(self):
        self.written, self.is_aborted = b"", False

    def write(self, data):
        self.written += data

    def get_write_buffer_size(self):
        return len(self.written)

    def is_closing(self):
        return self.is_aborted

    def abort(self):
        self.is_aborted = True


async def test_request_that_crosses_a_disconnection_is_lost_with_it():
    program = host.Program(Abi("6.7.13", "trader"))
    program.connection_made(Transport())
    for step in program.connected, program.disconnected, program.connected:
        step()
    for byte in struct.pack("8i", 26, 7, 1, 0, 26, 8, 2, 0):
        program.data_received(bytes([byte]))
    program.connection_lost(None)
    assert [(it.name, it.request_id) async for it in program] == [("ReqOrderInsert", 8)]


def test_program_that_takes_no_callbacks_is_cut_off(monkeypatch, caplog):
    monkeypatch.setattr(host, "MAX_BACKLOG", 2000)
    program, transport = host.Program(Abi("6.7.13", "trader")), Transport()
    program.connection_made(transport)
    for _ in range(10):
        program.callback("OnRtnOrder", {})
    assert transport.is_aborted and len(transport.written) < 3000
    assert "must return sooner" in caplog.text


def test_build_says_what_is_missing(tmp_path, monkeypatch):
    with pytest.raises(SetupError, match=r"no tables for CTP 6\.6\.7. Choose 6\.7\.13"):
        build.build(tmp_path, "6.6.7")
    (tmp_path / "file").touch()
    with pytest.raises(SetupError, match="Choose another folder"):
        build.build(tmp_path / "file", "6.7.13")
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(SetupError, match="no C compiler no-such-cc"):
        build.build(tmp_path, "6.7.13")
    assert [it.name for it in tmp_path.iterdir()] == ["file"]
