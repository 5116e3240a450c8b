"""The asyncio API. Each module here adds one topic to `Client`."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from os import PathLike
from typing import Literal

from ydapi.client.accounts import Accounts
from ydapi.client.holding import Holding
from ydapi.client.instructions import Instructions
from ydapi.client.markets import Markets
from ydapi.client.options import Replay, check_seconds
from ydapi.client.quotes import Quotes
from ydapi.client.rates import Rates
from ydapi.settings import Config


class Client(Quotes, Instructions, Holding, Markets, Accounts, Rates):
    """Made by `connect`. Use it from the event loop that made it."""


@asynccontextmanager
async def connect(
    config: str | PathLike[str] | Config,
    account: str,
    password: str,
    *,
    timeout: float = 10.0,
    reconnect_timeout: float | None = None,
    replay: Replay = "restart",
    resume_dir: str | PathLike[str] | None = None,
    until: Literal["caught_up", "ready"] = "caught_up",
    cancel_on_disconnect: float | None = None,
    app_id: str | None = None,
    auth_code: str | None = None,
) -> AsyncIterator[Client]:
    """Log in and load the account's day. From then on the client reconnects by itself.

    Raises ConnectionFailed if no primary takes the login within `timeout` seconds.
    """
    if until not in ("caught_up", "ready"):
        raise ValueError(f'until is {until!r}; make it "caught_up" or "ready"')
    check_seconds("timeout", timeout)
    client = Client(
        config if isinstance(config, Config) else Config.load(config),
        account,
        password,
        reconnect_timeout=reconnect_timeout,
        replay=replay,
        resume_dir=resume_dir,
        cancel_on_disconnect=cancel_on_disconnect,
        app_id=app_id,
        auth_code=auth_code,
    )
    try:
        await client._start(timeout, until == "ready")
        client._spawn(client._keep_combining())
        yield client
    finally:
        await client._close()
