"""Calls the listener, in order, on a thread that does nothing else."""

import threading
from collections.abc import Callable
from queue import SimpleQueue

from ydapi.log import logger


class Courier:
    """Those who hand it work bound the queue, by waiting for `then` before they add more."""

    def __init__(self, listener: object) -> None:
        self._listener = listener
        self._errands: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._is_halted = False
        self._thread = threading.Thread(target=self._run, name="ydapi callbacks", daemon=True)
        self._thread.start()

    def tell(self, name: str, *arguments: object) -> None:
        self._errands.put(lambda: self._call(name, arguments))

    def then(self, errand: Callable[[], object]) -> None:
        """It runs once every earlier callback has returned."""
        self._errands.put(errand)

    def finish(self) -> None:
        """The thread ends after what it already has."""
        self._errands.put(None)

    def halt(self, patience: float) -> None:
        """No further callback begins, and the present one gets that many seconds to return."""
        self._is_halted = True
        self.finish()
        if threading.current_thread() is not self._thread:
            self._thread.join(patience)

    def _call(self, name: str, arguments: tuple[object, ...]) -> None:
        if self._is_halted:
            raise _Halted
        try:
            if callable(method := getattr(self._listener, name, None)):
                method(*arguments)
        except (Exception, SystemExit):
            logger.exception("the listener's %s() raised; later events go on", name)

    def _run(self) -> None:
        try:
            while errand := self._errands.get():
                errand()
        except _Halted:
            return  # nothing after a callback that was not made may run, a confirmation least


class _Halted(Exception):
    pass
