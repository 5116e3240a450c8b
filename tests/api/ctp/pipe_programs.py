"""CTP programs that try the pipe itself, against `echo`."""

import ctypes
import os
import signal
import sys
import threading

from tests.api.ctp.binding import Api, field_names, module


def log_in(api):
    assert api.send("ReqUserLogin", "ReqUserLogin") == 0
    return api.wait_for("OnRspUserLogin")[0]


def is_running(pid):
    return os.path.exists(f"/proc/{pid}")


def session():
    it = Api(flow_path="flow/")
    it.api.SubscribePrivateTopic(it.module.THOST_TERT_RESUME_FROM_SEQ_NO, 41)
    it.api.SubscribePublicTopic(it.module.THOST_TERT_QUICK)
    assert it.send("ReqUserLogin", "ReqUserLogin") == -1
    login = log_in(it.connect())
    assert login["SystemName"] == "flow/ 4 41 2 0"
    assert os.getpgid(login["SessionID"]) != os.getpgrp()  # so Ctrl-C does not reach it
    assert it.api.GetTradingDay() == "20250102"
    ctypes.CDLL(None).fflush(None)  # which waits for every stream that a thread is reading
    front = it.struct("FrontInfo")
    it.api.GetFrontInfo(front)
    assert (front.FrontAddr, front.QryFreq, front.FTDPkgFreq) == ("tcp://127.0.0.1:1", 1, 6)

    assert it.send("ReqQryTrade", "QryTrade", 7) == 0
    assert it.send("ReqQryOrder", "QryOrder") == -2
    it.send("ReqSettlementInfoConfirm", "SettlementInfoConfirm")
    rows = [it.wait_for("OnRspQryTrade") for _ in range(2)]
    assert [(row["Volume"], *rest) for row, _, *rest in rows] == [(1, 7, False), (2, 7, True)]
    assert it.send("ReqQryTrade", "QryTrade", 8) == 0
    it.send("ReqOrderAction", "InputOrderAction")
    assert it.wait_for("OnRspError") == [{"ErrorID": 90, "ErrorMsg": "busy"}, 8, True]
    assert it.send("ReqQryTrade", "QryTrade") == 0

    it.send("ReqUserLogout", "UserLogout")
    assert it.wait_for("OnFrontDisconnected") == [0x2001]
    assert it.send("ReqUserLogin", "ReqUserLogin") == -1


def order(fields):
    threads = []
    it = Api(OnRtnOrder=lambda _: threads.append(threading.get_ident())).connect()
    it.send("ReqOrderInsert", "InputOrder", 5, **fields)
    it.wait_for("OnErrRtnOrderInsert")
    assert threads and threading.get_ident() not in threads
    return it.seen[1:]


def every_request(library):
    """Sends each request with a null struct, and gives the callback that came for it."""
    it = Api(library).connect()
    served = "UserLogin OrderInsert QryTrade SettlementInfoConfirm OrderAction UserLogout"
    skipped = [f"Req{name}" for name in [*served.split(), "UserPasswordUpdate"]]
    answers = {}
    for number, name in enumerate(vars(type(it.api))):
        if name.startswith("Req") and name not in skipped:
            assert getattr(it.api, name)(None, number) == 0
            callback, *struct, error, request_id, is_last = it.next()
            assert (error, request_id, is_last) == ({"ErrorID": 27, "ErrorMsg": name}, number, True)
            answers[name] = [callback, struct != [None]]
    return answers


def many_instruments(count):
    it = Api("md").connect()
    assert it.subscribe("SubscribeMarketData", *[f"rb{n}" for n in range(count)]) == 0
    return [it.wait_for("OnRspSubMarketData")[0]["InstrumentID"] for _ in range(count)]


def python_dies():
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    it = Api(flow_path="flow/").connect()
    os.kill(log_in(it)["SessionID"], signal.SIGKILL)
    while it.send("ReqUserAuthMethod", "ReqUserAuthMethod") == 0:
        pass
    assert it.wait_for("OnFrontDisconnected") == [0x1001]
    it.wait_for("OnFrontConnected")
    assert log_in(it)["SystemName"] == "flow/ None 1 None 1"
    it.send("ReqUserPasswordUpdate", "UserPasswordUpdate")
    assert it.wait_for("OnFrontDisconnected") == [0x1001]


def python_hangs():
    it = Api().connect()
    os.kill(pid := log_in(it)["SessionID"], signal.SIGSTOP)
    while it.send("ReqUserAuthMethod", "ReqUserAuthMethod") == 0:
        pass
    assert [it.next()[0], it.next()[0]] == ["OnFrontDisconnected", "OnFrontConnected"]
    assert not is_running(pid)


def never_connects():
    it = Api()
    it.api.Init()
    return it.next()


def release():
    first, second = Api().connect(), Api("md").connect()
    third = Api(OnRspUserAuthMethod=lambda *_: third.api.Release()).connect()
    pids = [log_in(it)["SessionID"] for it in (first, second, third)]
    joining = threading.Thread(target=first.api.Join)
    joining.start()
    assert log_in(first) and joining.is_alive()
    first.api.Release()
    joining.join()
    assert [is_running(pid) for pid in pids] == [False, True, True]
    assert first.send("ReqUserLogin", "ReqUserLogin") == -1
    assert first.callbacks.empty()

    third.send("ReqUserAuthMethod", "ReqUserAuthMethod")
    third.api.Join()
    assert not is_running(pids[2])
    assert log_in(second)
    Api().api.Release()


def fork_and_die():
    """Leaves a fork behind that holds the socket until its input ends."""
    it = Api().connect()
    pid = log_in(it)["SessionID"]
    if (fork := os.fork()) == 0:
        result = it.send("ReqUserLogin", "ReqUserLogin")
        it.api.Release()
        os._exit(-result)
    assert os.waitstatus_to_exitcode(os.waitpid(fork, 0)[1]) == 1
    assert log_in(it)["SessionID"] == pid
    if os.fork() == 0:
        sys.stdin.read()
        os._exit(0)
    print(pid)
    os.kill(os.getpid(), signal.SIGKILL)


def tables(library, structs):
    """The binding's functions in order, and each struct's fields with the type of their value."""
    binding = module(library)
    api, spi = (vars(getattr(binding, f"CThostFtdc{library.title()}{it}")) for it in ("Api", "Spi"))
    calls = [it for it in api if it[0].isupper() and not it.startswith(("Create", "GetApi"))]
    classes = {it: getattr(binding, f"CThostFtdc{it}Field") for it in structs}
    return {
        "calls": calls,
        "callbacks": [it for it in spi if it.startswith("On")],
        "structs": {name: _probe(struct) for name, struct in classes.items()},
    }


def _probe(struct_class):
    """Each field's name, a value of its type, and the first byte that this value changes."""
    found = []
    for name in field_names(struct_class):
        struct = struct_class()
        value = {str: "x", bytes: "x", int: 1, float: 1.5}[type(getattr(struct, name))]
        setattr(struct, name, value)
        offset = 0
        while not ctypes.string_at(int(struct.this) + offset, 1)[0]:
            offset += 1
        found.append([name, value, offset])
    return found
