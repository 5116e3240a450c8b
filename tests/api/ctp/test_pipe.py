"""The C pipe and its host, under real bindings."""

import functools
import os
import time
from pathlib import Path

import pytest

from tests.api.ctp import pipe_programs
from tests.api.ctp.binding import ROOT, VERSIONS, finish, run, start
from tests.api.ctp.libraries import binding_environment
from ydapi.ctp.abi import Abi
from ydapi.ctp.build import build, environment

pytestmark = pytest.mark.ctp
both_bindings = pytest.mark.parametrize("binding", VERSIONS)


@pytest.fixture(scope="module")
def libraries(tmp_path_factory):
    @functools.cache
    def libraries(binding="ctp", version=None, module="tests.api.ctp.echo"):
        variables, folder = binding_environment(binding), tmp_path_factory.mktemp("ctp 库")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
            build(folder, version or VERSIONS[binding], trader=module, md=module)
        return variables | environment(folder)

    return libraries


@both_bindings
@pytest.mark.parametrize("library", ["trader", "md"])
def test_tables_and_structs_are_the_bindings(binding, library):
    abi = Abi(VERSIONS[binding], library)
    variables = binding_environment(binding)
    found = run(pipe_programs.tables, variables, library, list(abi.layouts), binding=binding)
    assert found["calls"] == [call.name for call in abi.calls]
    assert found["callbacks"] == list(abi.callbacks)
    for name, layout in abi.layouts.items():
        assert [field for field, _, _ in found["structs"][name]] == list(layout.types)
        for field, value, offset in found["structs"][name]:
            packed = layout.pack({field: value})
            assert len(packed) - len(packed.lstrip(b"\0")) == offset, (name, field)


def test_setup_front_info_and_return_values_are_ctps(libraries):
    run(pipe_programs.session, libraries())


@both_bindings
def test_order_goes_there_and_back_with_text_in_gbk(libraries, binding):
    fields = {"InstrumentID": "rb2505", "Direction": "1", "LimitPrice": 3200.5}
    fields |= {"VolumeTotalOriginal": 3, "OrderRef": "000000000012", "OrderMemo": "twelve chars"}
    *number, order, refusal = run(pipe_programs.order, libraries(binding), fields, binding=binding)
    assert number == ([["OnRtnPrivateSeqNo", 5]] if binding == "ctp" else [])
    assert order[0] == "OnRtnOrder" and fields.items() <= order[1].items()
    assert order[1]["StatusMsg"] == "a" + ("全部成交" * 20)[:39]
    assert fields.items() <= refusal[1].items()
    assert refusal[2] == {"ErrorID": 31, "ErrorMsg": "资金不足"}


@both_bindings
def test_every_request_can_be_refused(libraries, binding):
    answers = run(pipe_programs.every_request, libraries(binding), "trader", binding=binding)
    assert len(answers) > 100
    assert answers["ReqQryCombAction"] == ["OnRspQryCombAction", False]
    assert answers["ReqCombActionInsert"] == ["OnRspCombActionInsert", True]
    assert answers["ReqUserLoginWithOTP"] == ["OnRspUserLogin", True]


def test_long_subscription_arrives_whole(libraries):
    found = run(pipe_programs.many_instruments, libraries(), 3000)
    assert found == [f"rb{n}" for n in range(3000)]


def test_dead_python_process_is_a_disconnection_and_is_replaced(libraries):
    run(pipe_programs.python_dies, libraries())


def test_python_process_that_takes_no_requests_is_replaced(libraries):
    run(pipe_programs.python_hangs, libraries())


def test_python_process_that_cannot_start_is_a_disconnection(libraries):
    found = run(pipe_programs.never_connects, libraries(module="no_such_module"))
    assert found == ["OnFrontDisconnected", 0x1001]


def test_release_ends_only_its_own_process_even_inside_a_callback(libraries):
    run(pipe_programs.release, libraries())


def test_killed_program_leaves_no_process_though_its_fork_lives(libraries):
    program = start(pipe_programs.fork_and_die, libraries())
    status = Path(f"/proc/{int(program.stdout.readline())}/status")
    deadline = time.monotonic() + 30
    try:
        while "zombie" not in status.read_text():
            assert time.monotonic() < deadline
            time.sleep(0.05)
    except (FileNotFoundError, ProcessLookupError):
        pass
    finally:
        program.communicate()


def test_program_of_another_version_is_told_so(libraries):
    with pytest.raises(AssertionError, match=r"this library is v6\.3\.15.*--abi"):
        finish(start(pipe_programs.session, libraries(version="6.3.15")))
