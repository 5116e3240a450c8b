"""The process that holds CTP's library. It is run as a script, and knows no rule.

It reads calls from a socket, and writes each callback to it. A message is a length and then a tuple
in `marshal` form. It imports nothing of ours, since a cluster may have a hundred such processes.
"""

import ctypes
import marshal
import os
import signal
import socket
import struct
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NoReturn

_LENGTH = struct.Struct("<I")
_PR_SET_PDEATHSIG = 1
_TOPICS = {"restart": 0, "quick": 2}
_LIBRARY_IS_BUSY = (-2, -3)
_ABSENT: tuple[Any, ...] = None, None, 0, True
"""Stand-ins for a callback's struct, error, request number and whether it is the last."""


class Parent:
    """The socket to the process that started this one."""

    def __init__(self, descriptor: int) -> None:
        self._socket = socket.socket(fileno=descriptor)
        self._socket.setblocking(True)
        self._file = self._socket.makefile("rb")
        self._writing = threading.Lock()

    def read(self) -> Any:
        if len(head := self._file.read(_LENGTH.size)) < _LENGTH.size:
            os._exit(0)  # Release() can hang or crash
        return marshal.loads(self._file.read(_LENGTH.unpack(head)[0]))

    def write(self, *callback: Any) -> None:
        message = marshal.dumps(callback)
        with self._writing:
            self._socket.sendall(_LENGTH.pack(len(message)) + message)

    def fail(self, what: str, error: BaseException) -> NoReturn:
        try:
            self.write("Failed", {}, 0, f"{what}: {type(error).__name__}: {error}")
        finally:
            os._exit(1)


@cache
def _getters(struct_type: type) -> list[tuple[str, Any]]:
    members = vars(struct_type).items()
    fields = [(name, it.fget) for name, it in members if isinstance(it, property)]
    return [it for it in fields if it[0] != "thisown" and not it[0].startswith("reserve")]


def _fields_of(record: Any) -> dict[str, Any]:
    fields = {}
    for name, get in _getters(record.__class__):
        try:
            value = get(record)
        except UnicodeError:  # CTP cuts long text in the middle of a character
            value = ""
        fields[name] = "" if value == "\0" or value is None else value
    return fields


def _forwarder(parent: Parent, name: str) -> Callable[..., None]:
    def forward(_: object, *arguments: Any) -> None:
        try:
            given = (None, *arguments) if name == "OnRspError" else arguments
            first, info, request, is_last = given + _ABSENT[len(given) :]
            if isinstance(first, int):
                data = {"Number": first}
            else:
                data = {} if first is None else _fields_of(first)
            error = {"ErrorID": 0, "ErrorMsg": ""} if info is None else _fields_of(info)
            parent.write(name, data, error["ErrorID"], error["ErrorMsg"], request, bool(is_last))
        except BaseException as error:  # the binding would swallow it, and the report with it
            parent.fail(name, error)

    return forward


def _call(ctp: Any, api: Any, name: str, fields: dict[str, Any], request: int) -> int:
    if name.startswith(("Subscribe", "UnSubscribe")):
        return int(getattr(api, name)(fields["InstrumentIDs"]))
    fields = dict(fields)
    defaults = fields.pop("defaults", {})
    record = _struct_for(ctp, name)()
    known = dict(_getters(record.__class__))
    for key, value in ({k: v for k, v in defaults.items() if k in known} | fields).items():
        if key not in known:
            raise KeyError(key)
        if value != "":
            setattr(record, key, value)
    return int(getattr(api, name)(record, request))


def _struct_for(ctp: Any, call: str) -> Any:
    subject = call.removeprefix("Req")
    names = call, f"Input{subject.removesuffix('Insert')}", subject
    return next(filter(None, (getattr(ctp, f"CThostFtdc{it}Field", None) for it in names)))


def _open(ctp: Any, parent: Parent, setup: dict[str, Any]) -> tuple[Any, Any]:
    folder, is_production = os.getcwd() + os.sep, setup["production"]
    if setup["is_market_data"]:
        base = ctp.CThostFtdcMdSpi
        api = ctp.CThostFtdcMdApi.CreateFtdcMdApi(folder, False, False, is_production)
    else:
        base = ctp.CThostFtdcTraderSpi
        api = ctp.CThostFtdcTraderApi.CreateFtdcTraderApi(folder, is_production)
        api.SubscribePrivateTopic(_TOPICS[setup["resume"]])
        api.SubscribePublicTopic(_TOPICS[setup["resume"]])
    methods = {name: _forwarder(parent, name) for name in vars(base) if name.startswith("On")}
    spi = type("Forwarder", (base,), methods)()
    api.RegisterSpi(spi)
    api.RegisterFront(setup["front"])
    api.Init()
    return api, spi


def main(descriptor: int, parent_id: int) -> NoReturn:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent_id:
        os._exit(1)
    parent, name = Parent(descriptor), "loading the library"
    try:
        import ctp

        api, _spi = _open(ctp, parent, parent.read())
        while True:
            name, fields, request = parent.read()
            if name == "GetFrontInfo":
                api.GetFrontInfo(info := ctp.CThostFtdcFrontInfoField())
                parent.write("FrontInfo", _fields_of(info))
            elif returned := _call(ctp, api, name, fields, request):
                is_busy = returned in _LIBRARY_IS_BUSY and name.startswith("ReqQry")
                kind = "OnRspError" if is_busy else "Failed"
                parent.write(kind, {}, returned, f"{name} returned {returned}", request)
    except BaseException as error:
        parent.fail(name, error)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
