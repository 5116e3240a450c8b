"""What a request returns: a coroutine for its outcome, whose request is already made."""

from collections.abc import Awaitable, Callable, Coroutine, Generator
from functools import wraps
from typing import Any, NoReturn, ParamSpec, TypeVar

from ydapi.errors import Rejected

T = TypeVar("T")
_P = ParamSpec("_P")
Call = Coroutine[Any, Any, T]


def request(method: Callable[_P, Call[T]]) -> Callable[_P, Call[T]]:
    """A request is made by the call, so that requests take effect in the order of the calls, and
    not in the order in which they happen to be awaited. A refusal is raised by the await."""

    @wraps(method)
    def call(*arguments: _P.args, **keywords: _P.kwargs) -> Call[T]:
        try:
            return method(*arguments, **keywords)
        except Rejected as refusal:
            return raising(refusal)

    return call


class Watched(Coroutine[Any, Any, T]):
    """Tells `on_leave` if its task is cancelled before its first step. A plain coroutine cannot
    notice that, as none of its code has run."""

    __slots__ = ("_call", "_on_leave")

    def __init__(self, call: Call[T], on_leave: Callable[[], None]) -> None:
        self._call, self._on_leave = call, on_leave

    def __await__(self) -> Generator[Any, None, T]:
        return self._call.__await__()

    def send(self, value: Any) -> Any:
        return self._call.send(value)

    def throw(self, *error: Any) -> Any:
        self._on_leave()
        return self._call.throw(*error)

    def close(self) -> None:
        self._on_leave()
        self._call.close()


async def then(call: Awaitable[Any], finish: Callable[[Any], T]) -> T:
    return finish(await call)


async def done(call: Awaitable[Any]) -> None:
    await call


async def raising(error: Exception) -> NoReturn:
    raise error
