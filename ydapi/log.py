"""The client's log: the `ydapi` logger and, if LogDir exists, a file there for each day."""

import logging
from contextlib import suppress
from datetime import datetime
from pathlib import Path

logger = logging.getLogger("ydapi")


class Log:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def info(self, text: str, level: int = logging.INFO) -> None:
        logger.log(level, "%s", text)
        when, line = datetime.now(), " ".join(text.splitlines())
        path = self._folder / f"ydapi-{when:%Y%m%d}.log"
        # As in YD, there is no file without the folder; and a full disk must not stop trading.
        with suppress(OSError, ValueError), path.open("a", encoding="utf-8") as file:
            file.write(f"{when:%H:%M:%S} {line}\n")

    def warning(self, text: str) -> None:
        self.info(text, logging.WARNING)
