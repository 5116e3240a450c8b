"""Starting and stopping, and the four ways in which a function of the client becomes a method."""

import inspect
import math
import threading
from collections.abc import Callable
from functools import wraps
from os import PathLike
from typing import Any, Concatenate, ParamSpec, TypedDict, Unpack

from ydapi.calls import Call, then
from ydapi.client import Client, connect
from ydapi.errors import Closed, Error, Rejected
from ydapi.log import logger
from ydapi.session import Replay
from ydapi.settings import Config
from ydapi.threaded.listener import PATIENCE, Run
from ydapi.threaded.records import plain
from ydproto.errors import describe

_P = ParamSpec("_P")


class Options(TypedDict, total=False):
    """As for `ydapi.connect`."""

    reconnect_timeout: float | None
    replay: Replay
    resume_dir: str | PathLike[str] | None
    cancel_on_disconnect: float | None
    app_id: str | None
    auth_code: str | None


class _PerThread(threading.local):
    error: Error | None = None


class Face:
    def __init__(
        self,
        listener: object,
        user: str,
        password: str,
        config: str | PathLike[str] | Config = "ydclient.ini",
        **options: Unpack[Options],
    ) -> None:
        """Raises ConfigError. Nothing is dialled until `start`."""
        self._config = config if isinstance(config, Config) else Config.load(config)
        self._listener, self._user, self._password = listener, user, password
        self._options = options
        self._starting = threading.RLock()
        self._run: Run | None = None
        self._last = _PerThread()

    @property
    def last_error(self) -> Error | None:
        """Why this thread's latest call returned False, None or nothing."""
        return self._last.error

    def start(self, timeout: float | None = 10.0) -> bool:
        """True once it is logged in. After False, `stop` or a failure, it can be called again."""
        seconds = math.inf if timeout is None else timeout
        if (old := self._run) and old.is_over and old.engine.has_logged_in:
            old.stop()
        with self._starting:
            if (run := self._run) is None or run.is_over:
                login = self._config, self._user, self._password
                connecting = connect(*login, timeout=seconds, until="ready", **self._options)
                run = Run(connecting, self._listener, self._options.get("replay") == "resume")
                self._run = run
                run.start()
        run.engine.settled.wait()
        self._last.error = None
        if run.engine.has_logged_in:
            return True
        failure = run.engine.failure or Closed("it was stopped before it had logged in")
        if not isinstance(failure, Error):
            raise failure
        self._last.error = failure
        return False

    def stop(self, timeout: float = PATIENCE) -> None:
        """A callback that is running, and requests under way, each get that long to finish."""
        with self._starting:
            run = self._run
        if run:
            run.stop(timeout)

    def init_finished(self) -> bool:
        return self._run is not None and self._run.engine.has_logged_in

    def configs(self, name: str = "") -> list[Any]:
        """The values of that key or, without one, every (key, value)."""
        return self._config.get_all(name) if name else list(self._config.pairs)

    @staticmethod
    def error_message(errno: int) -> str:
        return describe(errno)

    def _running(self) -> Run:
        if self._run is None:
            raise Closed("YDApi has not been started; call start() first")
        return self._run

    def _send(self, work: Callable[[Run, Client], list[Call[Any]]]) -> bool:
        self._last.error = None
        try:
            run = self._running()
            run.engine.send(lambda client: work(run, client))
        except Error as error:
            logger.info("not sent: %s", error)
            self._last.error = error
        return self._last.error is None


def sends(
    work: Callable[Concatenate[Client, _P], list[Call[Any]]],
) -> Callable[Concatenate[Face, _P], bool]:
    """True if the requests are on their way. Their answers come as callbacks."""

    def method(self: Face, /, *arguments: _P.args, **keywords: _P.kwargs) -> bool:
        return self._send(lambda _, client: work(client, *arguments, **keywords))

    return wraps(work)(method)


def responds(
    request_type: int, work: Callable[Concatenate[Client, _P], Call[Any]]
) -> Callable[Concatenate[Face, _P], bool]:
    """Like `sends`, and the answer is a `response` with YD's type of request."""

    def method(self: Face, /, *arguments: _P.args, **keywords: _P.kwargs) -> bool:
        named = inspect.signature(work).bind(self, *arguments, **keywords).arguments

        def make(run: Run, client: Client) -> list[Call[Any]]:
            run.make_room_for_a_response()
            call = work(client, *arguments, **keywords)
            return [run.respond(call, request_type, named.get("request_id", 0))]

        return self._send(make)

    return wraps(work)(method)


def reads(
    work: Callable[Concatenate[Client, _P], object],
) -> Callable[Concatenate[Face, _P], Any]:
    """From the local books. None if it names what there is not."""

    def method(self: Face, /, *arguments: _P.args, **keywords: _P.kwargs) -> Any:
        self._last.error = None
        try:
            return self._running().engine.read(
                lambda client: plain(work(client, *arguments, **keywords), client)
            )
        except Rejected as refusal:
            self._last.error = refusal
            return None

    return wraps(work)(method)


def waits(
    work: Callable[Concatenate[Client, _P], Call[object]],
) -> Callable[Concatenate[Face, _P], Any]:
    """Returns the server's answer, and raises as the asyncio client does."""

    def method(self: Face, /, *arguments: _P.args, **keywords: _P.kwargs) -> Any:
        return self._running().engine.wait(
            lambda client: then(work(client, *arguments, **keywords), lambda it: plain(it, client))
        )

    return wraps(work)(method)
