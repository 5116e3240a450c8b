"""One asyncio client on a thread of its own, for programs that have no event loop."""

import asyncio
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, get_args

from ydapi.calls import Call, T
from ydapi.client import Client
from ydapi.errors import Closed
from ydapi.model.events import AnyEvent

_EVENTS_A_TURN = 256


class ClientThread:
    """`serve` runs for as long as the client does, and `on_failure` is told what ended it.

    Each other thread has one call at a time on its way here, so calls keep their order and there
    is no queue to bound.
    """

    def __init__(
        self,
        connecting: AbstractAsyncContextManager[Client],
        serve: Callable[[Client], Awaitable[None]],
        on_failure: Callable[[Exception], None],
    ) -> None:
        self.failure: Exception | None = None
        self.settled = threading.Event()
        """It has logged in, or never will."""
        self._client: Client | None = None
        self._calls: set[asyncio.Task[Any]] = set()
        self._lock = threading.RLock()  # a signal handler may call while its thread holds it
        self._has_ended = False
        self._loop = asyncio.new_event_loop()
        self._life = self._loop.create_task(self._live(connecting, serve, on_failure))
        self._thread = threading.Thread(target=self._run, name="ydapi", daemon=True)

    @property
    def has_logged_in(self) -> bool:
        return self._client is not None

    def start(self) -> None:
        self._thread.start()

    def read(self, work: Callable[[Client], T]) -> T:
        """Once the client has ended, its books stay as they were and can still be read."""
        client, result = self._logged_in(), Future[T]()
        if not self.post(lambda: _settle(result, lambda: work(client))):
            return work(client)
        return result.result()

    def send(self, work: Callable[[Client], list[Call[Any]]]) -> None:
        """Makes requests, and raises what is refused before it leaves. It awaits no answer."""
        self._make(work).result()

    def wait(self, work: Callable[[Client], Call[T]]) -> T:
        """Makes a request, and returns its answer."""
        answer = Future[T]()

        async def follow(call: Call[T]) -> None:
            try:
                answer.set_result(await call)
            except BaseException as error:
                answer.set_exception(error if isinstance(error, Exception) else self._why_not())

        self.send(lambda client: [follow(work(client))])
        return answer.result()

    def spawn(self, call: Call[T]) -> asyncio.Task[T]:
        """From the engine's own thread. `stop` gives it time to finish."""
        task = self._loop.create_task(call)
        self._calls.add(task)
        task.add_done_callback(self._forget)
        return task

    def post(self, work: Callable[[], object]) -> bool:
        """False if the client has ended."""
        with self._lock:
            if not self._has_ended:
                self._loop.call_soon_threadsafe(work)
            return not self._has_ended

    def stop(self, patience: float) -> None:
        """Requests that are under way get that many seconds for their answers."""
        self.post(lambda: self.spawn(self._finish(set(self._calls), patience)))
        self._thread.join()

    def _logged_in(self) -> Client:
        if self._client is None:
            raise self.failure or Closed("the client has not logged in")
        return self._client

    def _why_not(self) -> Exception:
        return self.failure or Closed("the client is stopped; start it again")

    def _make(self, work: Callable[[Client], list[Call[Any]]]) -> Future[None]:
        client, left = self._logged_in(), Future[None]()

        def make() -> None:
            try:
                if (
                    client._session.failure
                ):  # the loop runs on while a slow listener has events to read
                    raise client._session.failure
                tasks = [self.spawn(call) for call in work(client)]
            except Exception as error:
                left.set_exception(error)
            else:
                # This runs after each task's first step and before any I/O, so a task that has
                # failed by then was refused here, and not by the server.
                self._loop.call_soon(_settle, left, lambda: _raise_refusals(tasks))

        if not self.post(make):
            raise self._why_not()
        return left

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._calls.discard(task)
        if not task.cancelled():
            task.exception()  # the server's refusals are told as events

    async def _finish(self, calls: set[asyncio.Task[Any]], patience: float) -> None:
        if calls:
            await asyncio.wait(calls, timeout=patience)
        if not self._life.cancelling():
            self._life.cancel()

    async def _live(
        self,
        connecting: AbstractAsyncContextManager[Client],
        serve: Callable[[Client], Awaitable[None]],
        on_failure: Callable[[Exception], None],
    ) -> None:
        try:
            async with connecting as client:
                self._client = client
                self.settled.set()
                await serve(client)
        except Exception as error:
            self.failure = error
            on_failure(error)

    def _run(self) -> None:
        try:
            with suppress(asyncio.CancelledError):
                self._loop.run_until_complete(self._life)
        finally:
            with self._lock:
                self._has_ended = True
            self._loop.run_until_complete(self._release_callers())
            self._loop.close()
            self.settled.set()

    async def _release_callers(self) -> None:
        await asyncio.sleep(0)  # what was posted last is made, and finds the client closed
        for task in (tasks := asyncio.all_tasks() - {asyncio.current_task()}):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._loop.shutdown_asyncgens()


async def every_event(client: Client) -> AsyncIterator[AnyEvent]:
    """Of every kind. A long replay leaves room for heartbeats and for other threads' calls."""
    count = 0
    async for event in client.events(*get_args(AnyEvent)):
        yield event
        if (count := count + 1) % _EVENTS_A_TURN == 0:
            await asyncio.sleep(0)


def _settle(future: Future[T], work: Callable[[], T]) -> None:
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)


def _raise_refusals(tasks: list[asyncio.Task[Any]]) -> None:
    for task in tasks:
        if task.done():
            task.result()
