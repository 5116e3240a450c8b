"""What a request returns: a coroutine for its outcome, whose request is already made."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Generator, Iterable
from functools import wraps
from typing import Any, NoReturn, ParamSpec, TypeVar, cast

from ydapi.errors import Rejected
from ydproto.errors import ErrorNo

T = TypeVar("T")
_P = ParamSpec("_P")
Call = Coroutine[Any, Any, T]


def request(method: Callable[_P, Call[T]]) -> Callable[_P, Call[T]]:
    """Decorates a method that makes a request, so that any refusal is raised by the await.

    The request is made by the call itself. Requests thus take effect in the order of the calls,
    and not in the order in which they happen to be awaited.
    """

    @wraps(method)
    def call(*arguments: _P.args, **keywords: _P.kwargs) -> Call[T]:
        try:
            return method(*arguments, **keywords)
        except Rejected as refusal:
            return raising(refusal)

    return call


class OrderCall(Coroutine[Any, Any, T]):
    """The call for the orders in requests `first` to `last`.

    It tells `on_abandoned` if its task is cancelled before the first step. A plain coroutine cannot
    notice that, as none of its code has run.
    """

    __slots__ = ("_call", "_first", "_last", "_on_abandoned")

    def __init__(
        self, call: Call[T], on_abandoned: Callable[[int, int], None], first: int, last: int
    ) -> None:
        self._call = call
        self._on_abandoned = on_abandoned
        self._first = first
        self._last = last

    def __await__(self) -> Generator[Any, None, T]:
        return self._call.__await__()

    def send(self, value: Any) -> Any:
        return self._call.send(value)

    def throw(self, *error: Any) -> Any:
        self._on_abandoned(self._first, self._last)
        return self._call.throw(*error)

    def close(self) -> None:
        self._on_abandoned(self._first, self._last)
        self._call.close()


async def then(call: Awaitable[Any], finish: Callable[[Any], T]) -> T:
    return finish(await call)


async def done(call: Awaitable[Any]) -> None:
    await call


async def raising(error: Exception) -> NoReturn:
    raise error


def batch_of(most: int, items: Iterable[T]) -> list[T]:
    """The items as a list. Raises Rejected if there are more than `most`."""
    batch = list(items)
    if len(batch) > most:
        reason = f"the limit is {most}"
        raise Rejected(f"a batch of {len(batch)}", ErrorNo.TOO_MANY_IN_BATCH, reason=reason)
    return batch


def outcomes(calls: list[Call[T]]) -> Call[list[T | Rejected]]:
    """Each call's result or refusal. Any other error is raised."""
    return then(asyncio.gather(*calls, return_exceptions=True), _raise_failures)


def _raise_failures(results: list[T | BaseException]) -> list[T | Rejected]:
    for result in results:
        if isinstance(result, BaseException) and not isinstance(result, Rejected):
            raise result
    return cast(list[T | Rejected], results)
