"""A login to a CTP front for a command, such as `ydctl verify`, with paced queries."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from itertools import count
from typing import Any, Self

from ydserver.seats.ctp import requests
from ydserver.seats.ctp.library import Library, Resume, require_binding
from ydserver.seats.ctp.options import Settings
from ydserver.seats.ctp.pacing import Pacing
from ydserver.seats.ctp.records import QUERY_TOO_SOON, Callback, Fields

MAX_CALLBACKS = 1_000_000
"""The most callbacks that a terminal keeps."""

_MOST_TRIES = 30


class CtpError(Exception):
    """A request that CTP has refused."""

    def __init__(self, call: str, answer: Callback) -> None:
        super().__init__(f"the front answers {call} with {answer}")
        self.error = answer.error


class Terminal:
    """One connection. A method raises ConnectionError once that is lost, or the front is silent."""

    def __init__(self, settings: Settings, library: Library) -> None:
        self.settings = settings
        self.library = library
        self.login: Fields = {}
        """The answer to the login."""
        self.front: Fields = {}
        """The front's limits, FTDPkgFreq and QryFreq."""
        self.callbacks: list[Callback] = []
        """All that has come, except the answers that `ask` and `query` have taken."""
        self._pacing = Pacing(settings.options)
        self._requests = count(1)
        self._asked = 0
        self._answers: list[Callback] = []

    @classmethod
    @asynccontextmanager
    async def connected(
        cls, settings: Settings, resume: Resume = "restart", is_market_data: bool = False
    ) -> AsyncIterator[Self]:
        """A terminal that has reached the front, and has not logged in."""
        require_binding()
        library = await Library.start(settings, asyncio.Event(), resume, is_market_data)
        try:
            terminal = cls(settings, library)
            await terminal._until(lambda: library.is_connected, "a connection")
            yield terminal
        finally:
            library.close()

    @classmethod
    @asynccontextmanager
    async def logged_in(cls, settings: Settings, resume: Resume = "quick") -> AsyncIterator[Self]:
        async with cls.connected(settings, resume) as terminal:
            await terminal.log_in()
            yield terminal

    async def log_in(self) -> None:
        """Authenticates and logs in to the trading front, in one attempt. Raises CtpError."""
        secrets = self.settings.secrets()
        calls = [requests.log_in(self.settings, secrets)]
        if secrets.auth_code:
            calls.insert(0, requests.authenticate(self.settings, secrets))
        for call in calls:
            rows = await self.ask(call.name, **call.fields)
        self.login = rows[0]
        self.library.call("GetFrontInfo", {})
        self.front = (await self.wait_for(lambda it: it.name == "FrontInfo")).data
        self._pacing.follow(self.front)

    def send(self, name: str, **fields: Any) -> int:
        """Makes a call at once, and returns its request number.

        BrokerID, UserID and the seat's first InvestorID are filled in, where the struct has them.
        """
        investor = {"InvestorID": next(iter(self.settings.investors.values()))}
        defaults = {"defaults": requests.user(self.settings) | investor}
        self._pacing.count(name, _now())
        self.library.call(name, defaults | fields, request := next(self._requests))
        return request

    async def ask(self, name: str, **fields: Any) -> list[Fields]:
        """Makes a call within the front's limits, and returns the rows of its answer.

        Raises CtpError.
        """
        for _ in range(_MOST_TRIES):
            await asyncio.sleep(max(self._pacing.free_at(name) - _now(), 0) / 1000)
            answers = self._answers = []
            self._asked = self.send(name, **fields)
            await self._until(self._is_answered, f"the answer to {name}")
            refusal = next((it for it in answers if it.error), None)
            if refusal is None:
                return [it.data for it in answers if it.data]
            if refusal.error not in QUERY_TOO_SOON:
                break
            self._pacing.hold_queries(_now())
        assert refusal is not None
        raise CtpError(name, refusal)

    query = ask

    async def wait_for(self, is_wanted: Callable[[Callback], bool]) -> Callback:
        """The first of `callbacks` that is wanted, once it has come."""
        looked_at = 0

        def has_come() -> bool:
            nonlocal looked_at
            while looked_at < len(self.callbacks) and not is_wanted(self.callbacks[looked_at]):
                looked_at += 1
            return looked_at < len(self.callbacks)

        await self._until(has_come, "a callback")
        return self.callbacks[looked_at]

    def close(self) -> None:
        """Ends the connection as a crash would, without a logout."""
        self.library.close()

    def _is_answered(self) -> bool:
        return bool(self._answers) and self._answers[-1].is_last

    async def _until(self, is_done: Callable[[], bool], what: str) -> None:
        """Reads callbacks until it is done. Each row of an answer starts the timeout anew."""
        library, seconds = self.library, self.settings.options.answer_timeout
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(seconds) as timeout:
                while True:
                    library.wake.clear()
                    for callback in library.read():
                        if callback.request == self._asked != 0:
                            self._answers.append(callback)
                            timeout.reschedule(loop.time() + seconds)
                        elif len(self.callbacks) < MAX_CALLBACKS:
                            self.callbacks.append(callback)
                    if is_done():
                        return
                    if library.trouble:
                        raise ConnectionError(library.trouble)
                    await library.wake.wait()
        except TimeoutError:
            raise ConnectionError(f"waited {seconds:g} s in vain for {what}") from None


def _now() -> int:
    return round(asyncio.get_running_loop().time() * 1000)
