"""How ydCTP's two libraries find the cluster, before the program has given a password."""

import asyncio
import os
from typing import Final

from ydapi.errors import ConfigError
from ydapi.log import Log
from ydapi.protocol.state import SessionState
from ydapi.settings import Config
from ydapi.transport.dialer import Dialer

OUTAGE_SECONDS: Final = 30.0
"""How long the cluster may be out of reach before the program is disconnected."""

_PATIENCE: Final = 5.0
"""Seconds after which the log says why there is no connection."""


def load_config() -> Config:
    """The settings in the file that YD_CLIENT_CONFIG names. Raises ConfigError."""
    if not (path := os.environ.get("YD_CLIENT_CONFIG")):
        raise ConfigError("Set YD_CLIENT_CONFIG to the path of client.ini.")
    return Config.load(path)


class _NoLogin(SessionState):
    """A session that sends nothing, and only notes when a primary asks for its login."""

    def __init__(self, outcome: asyncio.Future[None]) -> None:
        super().__init__("", "", True, lambda *_: None)
        self._outcome = outcome

    def login_frame(self) -> bytes:
        if not self._outcome.done():
            self._outcome.set_result(None)
        return b""

    def fail(self, error: Exception) -> None:
        if not self._outcome.done():
            self._outcome.set_exception(error)


async def until_open(config: Config) -> None:
    """Returns once a primary takes logins. Raises ydapi.Error if waiting cannot help."""
    outcome: asyncio.Future[None] = asyncio.get_running_loop().create_future()
    state, log = _NoLogin(outcome), Log(config.log_dir)
    dialer = Dialer(config, state, lambda: None, state.fail, log)
    try:
        if not (await asyncio.wait([outcome], timeout=_PATIENCE))[0]:
            log.warning(f"Waiting for a primary: {dialer.trouble}. Check `ydctl status`.")
        await outcome
    finally:
        dialer.close()
