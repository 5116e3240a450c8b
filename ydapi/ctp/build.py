"""Compiles `pipe.c` into the two libraries of one version of CTP."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from ydapi.ctp.abi import LIBRARIES, VERSIONS, Abi, Function
from ydproto.errors import SetupError

_SOURCE = Path(__file__).with_name("pipe.c")
_KINDS = {
    "Release": "RELEASE",
    "Init": "INIT",
    "Join": "JOIN",
    "GetTradingDay": "GET_TRADING_DAY",
    "GetFrontInfo": "GET_FRONT_INFO",
    "RegisterSpi": "REGISTER_SPI",
    "RegisterFront": "SETUP_TEXT",
    "SubscribePrivateTopic": "SETUP_NUMBERS",
    "SubscribePublicTopic": "SETUP_NUMBERS",
}
_KINDS_BY_PREFIX = {
    "ReqQry": "QUERY",
    "Req": "REQUEST",
    "Subscribe": "NAMES",
    "UnSubscribe": "NAMES",
}
# C++'s names for the class and its Create function, as 6.3.15 has it. Later ones add a bool.
_SYMBOLS = {
    "trader": ("_ZN19CThostFtdcTraderApi", "19CreateFtdcTraderApiEPKc"),
    "md": ("_ZN15CThostFtdcMdApi", "15CreateFtdcMdApiEPKcbb"),
}


def build(
    folder: Path,
    version: str,
    *,
    trader: str = "ydapi.ctp.trader",
    md: str = "ydapi.ctp.market_data",
) -> list[Path]:
    """Writes both libraries. Each will run this Python, and `serve` of the module named for it."""
    if version not in VERSIONS:
        raise SetupError(f"There are no tables for CTP {version}. Choose {', '.join(VERSIONS)}.")
    if sys.platform != "linux":
        raise SetupError("The CTP libraries can be built only on Linux.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # A library is moved into place, because writing over a loaded one crashes its program.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            for library, module in (("trader", trader), ("md", md)):
                _compile(Path(scratch), Abi(version, library), module)
            return [Path(scratch, name).replace(folder / name) for name in LIBRARIES.values()]
    except OSError as error:
        raise SetupError(
            f"Cannot write the libraries to {folder}: {error.strerror}. Choose another folder."
        ) from error


def environment(folder: Path) -> dict[str, str]:
    """The variables that make a program load the libraries in the folder instead of its own."""
    # LD_PRELOAD cannot hold a path with a space in it, so the folder is named apart.
    paths = [str(folder.resolve()), os.environ.get("LD_LIBRARY_PATH", "")]
    return {
        "LD_LIBRARY_PATH": ":".join(filter(None, paths)),
        "LD_PRELOAD": ":".join(LIBRARIES.values()),
    }


def _compile(scratch: Path, abi: Abi, module: str) -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if not shutil.which(compiler[0]):
        raise SetupError(f"There is no C compiler {compiler[0]}. Install gcc, or name one in CC.")
    (scratch / "table.h").write_text(_table(abi, module), encoding="ascii")
    name = LIBRARIES[abi.library]
    options = ["-shared", "-fPIC", "-pthread", "-O1", "-Wall", f"-Wl,-soname,{name},-z,nodelete"]
    command = [*compiler, *options, f"-I{scratch}", "-o", str(scratch / name), str(_SOURCE)]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if result.returncode:
        raise SetupError(
            f"{compiler[0]} could not build {name}. It needs the C library's headers "
            f"(libc6-dev on Debian). It said:\n{result.stderr}"
        )


def _table(abi: Abi, module: str) -> str:
    prefix, create = _SYMBOLS[abi.library]
    own, other = (create, f"{create}b") if abi.version == "6.3.15" else (f"{create}b", create)
    # The program may be another Python, whose variables must not reach ours.
    command = ["/usr/bin/env", "-u", "LD_PRELOAD", "-u", "PYTHONHOME"]
    command += [f"PYTHONPATH={os.environ.get('PYTHONPATH', '')}", sys.executable]
    command += ["-P", "-m", "ydapi.ctp", abi.version, abi.library, module]
    definitions = {
        "VERSION": _c_string(f"v{abi.version}_ydCTP"),
        "COMMAND": ", ".join(map(_c_string, command)),
        "GET_VERSION_SYMBOL": _c_string(f"{prefix}13GetApiVersionEv"),
        "CREATE_SYMBOL": _c_string(prefix + own),
        "OTHER_CREATE_SYMBOL": _c_string(prefix + other),
        "CALLS(X)": " ".join(f"X({it.slot}, {_kind(it)}, {_size(abi, it)})" for it in abi.calls),
    }
    return "".join(f"#define {name} {value}\n" for name, value in definitions.items())


def _kind(call: Function) -> str:
    """What `pipe.c` does with the call. It ignores name servers and reports on terminals."""
    by_prefix = (kind for prefix, kind in _KINDS_BY_PREFIX.items() if call.name.startswith(prefix))
    return _KINDS.get(call.name) or next(by_prefix, "IGNORED")


def _size(abi: Abi, call: Function) -> int:
    layout = abi.layouts["FrontInfo"] if call.name == "GetFrontInfo" else call.layout
    return layout.size if layout else 0


def _c_string(text: str) -> str:
    return '"' + "".join(f"\\{byte:03o}" for byte in os.fsencode(text)) + '"'
