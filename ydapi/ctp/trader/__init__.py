"""ydCTP's trading library: a CTP front, as a program sees it, on top of ydapi.

This module connects and logs in. A `Login` then serves the program: `requests` places and cancels,
`reports` tells what came of it, and `queries` answers the rest.
"""

import asyncio
from typing import Final

from ydapi.ctp.abi import Fields
from ydapi.ctp.cluster import OUTAGE_SECONDS, load_config, until_open
from ydapi.ctp.errors import CtpError, error, error_of
from ydapi.ctp.host import Call, Program
from ydapi.ctp.trader.login import Login
from ydapi.errors import Error, Rejected
from ydapi.log import logger
from ydapi.session import Session
from ydapi.settings import Config

LOGIN_SECONDS: Final = 10.0
REDIAL_SECONDS: Final = 1.0

_FRONT_INFO: Final = {"QryFreq": 1000, "FTDPkgFreq": 100_000}
"""Requests a second, for programs that pace themselves by these. Nothing here counts them."""


async def serve(program: Program) -> None:
    """Serves one trading Api object, until the program releases it."""
    program.set_front_info(_FRONT_INFO)
    front = _Front(program)
    async with asyncio.TaskGroup() as tasks:
        connecting = tasks.create_task(front.keep_connected())
        async for call in program:
            await front.take(call)
        connecting.cancel()


class _Front:
    """The program's connection. It outlasts a failover, and ends with its login."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._config: Config | Error = Error("not connected")
        self._app: Fields = {}
        self._login: Login | None = None
        self._ended = asyncio.Event()
        self._following: asyncio.Task[None] | None = None

    async def keep_connected(self) -> None:
        while True:
            await self._connect()
            try:
                await self._ended.wait()
            finally:
                self._program.disconnected()
                await self._forget_login()
            await asyncio.sleep(REDIAL_SECONDS)

    async def _connect(self) -> None:
        """Waits for the cluster. With bad settings it connects at once, so the login can tell."""
        try:
            self._config = load_config()
            # Funds and positions are answered here, so they must follow the prices.
            self._config.recalc_mode, self._config.market_data = "auto", True
            await until_open(self._config)
        except Error as trouble:
            logger.error("%s", trouble)
            self._config = trouble
        self._app = {}
        self._ended.clear()
        self._program.connected()

    async def _forget_login(self) -> None:
        login, self._login = self._login, None
        if self._following:
            self._following.cancel()
        if login:
            await login.close()

    async def take(self, call: Call) -> None:
        program, fields = self._program, call.fields
        if self._ended.is_set():
            return  # as at CTP, it is lost with its connection
        if call.name == "ReqAuthenticate":
            # The cluster checks the AppID together with the password, so the login answers for it.
            self._app = fields
            names = ("BrokerID", "UserID", "UserProductInfo", "AppID")
            program.reply(call, [{name: fields[name] for name in names} | {"AppType": "1"}])
        elif call.name == "ReqUserLogin":
            await self._log_in(call)
        elif call.name.startswith(("ReqUserLoginWith", "ReqUserAuthMethod", "ReqGen")):
            program.refuse(call, error(CtpError.UNSUPPORTED, "use ReqUserLogin"))
        elif self._login is None:
            program.refuse(call, error(CtpError.NOT_LOGGED_IN))
        elif call.name == "ReqUserLogout":
            program.reply(call, [fields])
            self._ended.set()
        else:
            self._login.take(call)

    async def _log_in(self, call: Call) -> None:
        program = self._program
        if self._login:
            program.refuse(call, error(CtpError.DUPLICATE_LOGIN))
        elif isinstance(self._config, Error):
            program.refuse(call, error(CtpError.NOT_READY, "check YD_CLIENT_CONFIG, and stderr"))
        else:
            try:
                session = await self._start_session(self._config, call.fields)
            except Rejected as refusal:
                program.refuse(call, error_of(refusal))
            except Error as trouble:
                # Programs give up after a login that fails, but try again after a disconnection.
                self._end(trouble)
            else:
                self._login = login = Login(program, session, call.fields["BrokerID"])
                program.reply(call, [login.answer])
                await login.replay()
                self._following = asyncio.create_task(self._follow(login))

    async def _start_session(self, config: Config, fields: Fields) -> Session:
        session = Session(
            config,
            fields["UserID"],
            fields["Password"],
            reconnect_timeout=OUTAGE_SECONDS,
            replay="restart",
            resume_dir=None,
            cancel_on_disconnect=None,
            app_id=self._app.get("AppID"),
            auth_code=self._app.get("AuthCode"),
        )
        try:
            await session.start(LOGIN_SECONDS, until_caught_up=True)
        except BaseException:
            await session.close()
            raise
        return session

    async def _follow(self, login: Login) -> None:
        try:
            await login.follow()
        except Exception as trouble:
            self._end(trouble)

    def _end(self, trouble: Exception) -> None:
        is_known = isinstance(trouble, Error)
        logger.warning("Disconnecting: %s", trouble, exc_info=None if is_known else trouble)
        self._ended.set()
