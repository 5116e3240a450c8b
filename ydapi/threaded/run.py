"""One login, from `start` to `stop`: the engine's events on their way to the listener."""

import asyncio
import atexit
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any

from ydapi.client import Client
from ydapi.client.calls import Call
from ydapi.errors import Error, LoginRefused, Rejected
from ydapi.events import AnyEvent, Connection, ConnectionEvent, Notification, Tick
from ydapi.log import logger
from ydapi.threaded.callbacks import Callbacks
from ydapi.threaded.courier import Courier
from ydapi.threaded.engine import Engine, every_event
from ydproto.errors import ErrorNo

PATIENCE = 5.0
MAX_AHEAD = 256
"""Events that wait for the listener. The rest stay in the client's journal until there is room."""
MAX_RESPONSES = 10_000
"""Requests whose `response` the listener has not had yet."""


class Run:
    def __init__(
        self, connecting: AbstractAsyncContextManager[Client], listener: object, confirms: bool
    ) -> None:
        self.is_over = False
        self.engine = Engine(connecting, self._serve, self._fail)
        self._courier = Courier(listener)
        self._confirms = confirms
        self._responses = 0

    def start(self) -> None:
        self.engine.start()
        atexit.register(self.stop)  # or a script's last orders might never leave

    def stop(self, patience: float = PATIENCE) -> None:
        self.is_over = True
        self._courier.halt(patience)
        self.engine.stop(patience)
        atexit.unregister(self.stop)

    def make_room_for_a_response(self) -> None:
        if self._responses >= MAX_RESPONSES:
            raise Rejected("the request", ErrorNo.CANNOT_SEND, reason="the listener is behind")

    async def respond(self, call: Call[Any], request_type: int, request_id: int) -> None:
        self._responses += 1
        error_no = 0
        try:
            await call
        except Rejected as refusal:
            error_no = int(refusal.error_no)
        self._courier.tell("response", error_no, request_type, request_id)
        self._courier.then(partial(self.engine.post, self._responded))

    def _responded(self) -> None:
        self._responses -= 1

    async def _serve(self, client: Client) -> None:
        callbacks, ahead = Callbacks(client), 0
        async for event in every_event(client):
            if isinstance(event, ConnectionEvent) and event.kind == Connection.SERVER_RESTARTED:
                self.is_over = True  # so that its callback can start afresh
            for callback in callbacks.of(event):
                self._courier.tell(*callback)
            if self._confirms and isinstance(event, Notification):
                self._courier.then(partial(self.engine.post, partial(_confirm, client, event)))
            # No tick waits behind another, so a slow listener gets the latest and not a backlog.
            if (ahead := ahead + 1) == MAX_AHEAD or isinstance(event, Tick):
                delivered, ahead = asyncio.Event(), 0
                self._courier.then(partial(self.engine.post, delivered.set))
                await delivered.wait()

    def _fail(self, failure: Exception) -> None:
        self.is_over = True
        logger.error("YDApi has ended: %s", failure)
        if isinstance(failure, LoginRefused):
            if not self.engine.has_logged_in:
                self._courier.tell("connection_event", int(Connection.CONNECTED), "")
            self._courier.tell("login", int(failure.error_no), 0, False)
        self._courier.tell("api_failed", failure)
        self._courier.finish()


def _confirm(client: Client, event: AnyEvent) -> None:
    try:
        client.confirm(event)
    except Error as error:
        logger.warning("%s; the next run will repeat some events", error)
