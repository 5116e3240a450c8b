"""The production daemons with traps laid in them. `from_source.COMMAND` starts one."""

import asyncio
import importlib
import sys
from functools import partial

from ydcluster import daemon
from ydcluster.config import Config, Host
from ydops.lab.chaos.from_source import COMMAND
from ydops.lab.chaos.hooks import Hooks, hash_each_password_once
from ydproto.errors import SetupError

_MODULES = {"ydguard": "ydguard.guard", "ydserver": "ydserver.serve", "ydarb": "ydarb.arbiter"}


async def _serve(program: str, config: Config, host: Host) -> None:
    if not config.testing:
        raise SetupError(
            f"{config.path} is not marked for testing, and this {program} injects faults.\n"
            f"Run the real one: {program} -c {config.path}"
        )
    module, hooks = importlib.import_module(_MODULES[program]), Hooks(config, host.name)
    hooks.lay_in_clock()
    if program == "ydguard":
        module.SERVER_COMMAND[:] = [*COMMAND, "ydserver"]
        await module.serve(config, host)
        return
    hooks.lay_in_disk()
    hooks.lay_in_node()
    if program == "ydserver":
        hooks.lay_in_order_path()
        hooks.lay_in_seat()
        hash_each_password_once()
    await asyncio.gather(module.serve(config, host), daemon.every(50, hooks.look_at_clock))


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in _MODULES:
        sys.exit(f"The first argument must be one of {', '.join(_MODULES)}.")
    name = sys.argv.pop(1)
    daemon.main(name, f"{name} with faults for ydctl chaos.", partial(_serve, name))
