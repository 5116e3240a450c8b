"""The production daemons, with failpoints. `COMMAND` and a daemon's name start one.

Compiled code cannot be patched, so they run from source even where the compiled wheel is installed.
That is why nothing of the project is imported at the top.
"""

import asyncio
import importlib
import sys
from functools import partial
from importlib import machinery
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ydcluster.config import Config, Host

COMMAND = [sys.executable, "-P", "-m", "ydops.lab.chaos.daemons"]

_MODULES = {"ydguard": "ydguard.guard", "ydserver": "ydserver.server", "ydarb": "ydarb.arbiter"}


def prefer_source() -> None:
    source = machinery.SourceFileLoader, machinery.SOURCE_SUFFIXES
    compiled = machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES
    sys.path_hooks.insert(0, machinery.FileFinder.path_hook(source, compiled))
    sys.path_importer_cache.clear()


async def _serve(program: str, config: "Config", host: "Host") -> None:
    from ydcluster import daemon
    from ydops.lab.chaos.hooks import Hooks, hash_each_password_once
    from ydproto.errors import SetupError

    if not config.testing:
        raise SetupError(
            f"{config.path} is not marked for testing, and this {program} injects faults.\n"
            f"Run the real one: {program} -c {config.path}"
        )
    module, hooks = importlib.import_module(_MODULES[program]), Hooks(config, host.name)
    hooks.patch_clock()
    if program == "ydguard":
        module.SERVER_COMMAND[:] = [*COMMAND, "ydserver"]
        await module.serve(config, host)
        return
    hooks.patch_disk()
    hooks.patch_node()
    if program == "ydserver":
        hooks.patch_order_path()
        hooks.patch_seat()
        hash_each_password_once()
    await asyncio.gather(module.serve(config, host), daemon.every(50, hooks.look_at_clock))


if __name__ == "__main__":
    prefer_source()
    from ydcluster import daemon

    if len(sys.argv) < 2 or sys.argv[1] not in _MODULES:
        sys.exit(f"The first argument must be one of {', '.join(_MODULES)}.")
    name = sys.argv.pop(1)
    daemon.main(name, f"{name} with faults for ydctl chaos.", partial(_serve, name))
