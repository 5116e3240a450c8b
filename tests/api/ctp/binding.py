"""Runs a function as a CTP program: in a process of its own, on a real binding over our libraries.

The function's module is imported there, so it should import little. It uses `Api`.
"""

import functools
import importlib
import json
import os
import queue
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[3]
VERSIONS = {"ctp": "6.7.13", "openctp_ctp": "6.7.11"}


def start(function, environment, *arguments, binding="ctp", cwd=None):
    """Starts `function(*arguments)`. Its last line of output will be its result, in JSON."""
    # A binding aborts if Python shuts down during a callback, so the program skips the shutdown.
    code = (
        f"import json, os, sys; sys.path.append({str(ROOT)!r}); "
        f"import {function.__module__} as it; "
        f"print(json.dumps(it.{function.__name__}(*json.loads(sys.argv[1])))); os._exit(0)"
    )
    return subprocess.Popen(
        [sys.executable, "-u", "-c", code, json.dumps(arguments, default=str)],
        env=os.environ | environment | {"CTP_BINDING": binding},
        cwd=cwd,
        text=True,
        errors="replace",
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def finish(process):
    """Waits for the program and whatever it started, and gives its result."""
    try:
        output, errors = process.communicate(timeout=90)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return json.loads(output.splitlines()[-1])


def run(function, environment, *arguments, **options):
    return finish(start(function, environment, *arguments, **options))


@functools.cache
def module(library):
    """The binding's module for the library "trader" or "md"."""
    if os.environ["CTP_BINDING"] == "ctp":
        return importlib.import_module("ctp")
    return getattr(
        importlib.import_module("openctp_ctp"), {"trader": "tdapi", "md": "mdapi"}[library]
    )


def field_names(struct_class):
    properties = [name for name, it in vars(struct_class).items() if isinstance(it, property)]
    return [name for name in properties if name != "thisown"]


def _copy(argument):
    if hasattr(argument, "thisown"):
        return {name: getattr(argument, name) for name in field_names(type(argument))}
    return argument


class Api:
    """One Api object of the binding. Its callbacks wait in a queue, as (name, *arguments)."""

    def __init__(self, library="trader", flow_path="", **handlers):
        self.module, title = module(library), library.title()
        self.callbacks = queue.Queue()
        self.seen = []

        def method(name):
            def callback(_, *arguments):
                copies = [_copy(it) for it in arguments]
                if name in handlers:
                    handlers[name](*copies)
                self.callbacks.put((name, *copies))

            return callback

        base = getattr(self.module, f"CThostFtdc{title}Spi")
        methods = {name: method(name) for name in vars(base) if name.startswith("On")}
        self._spi = type("Spi", (base,), methods)()
        create = getattr(getattr(self.module, f"CThostFtdc{title}Api"), f"CreateFtdc{title}Api")
        self.api = create(flow_path)
        self.api.RegisterSpi(self._spi)

    def connect(self):
        self.api.RegisterFront("tcp://127.0.0.1:1")
        self.api.Init()
        self.wait_for("OnFrontConnected")
        return self

    def struct(self, name, **fields):
        struct = getattr(self.module, f"CThostFtdc{name}Field")()
        for field, value in fields.items():
            setattr(struct, field, value)
        return struct

    def send(self, call, struct, request_id=1, **fields):
        return getattr(self.api, call)(self.struct(struct, **fields), request_id)

    def subscribe(self, call, *instruments):
        if os.environ["CTP_BINDING"] == "ctp":
            return getattr(self.api, call)(list(instruments))
        return getattr(self.api, call)([it.encode() for it in instruments], len(instruments))

    def next(self):
        try:
            self.seen.append(self.callbacks.get(timeout=60))
        except queue.Empty:
            raise TimeoutError(f"no callback came after {self.seen[-5:]}") from None
        return self.seen[-1]

    def wait_for(self, name, **fields):
        """The arguments of the next callback of that name, whose struct has those values."""
        while True:
            found, *arguments = self.next()
            if found == name and all(arguments[0][it] == fields[it] for it in fields):
                return arguments

    def query(self, what, **fields):
        """The rows that answer ReqQry<what>."""
        assert self.send(f"ReqQry{what}", f"Qry{what}", **fields) == 0
        rows, is_last = [], False
        while not is_last:
            row, error, _, is_last = self.wait_for(f"OnRspQry{what}")
            assert not error or not error["ErrorID"], error
            rows += [row] if row else []
        return rows
