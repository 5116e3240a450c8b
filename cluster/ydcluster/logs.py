"""The daemons' logs: one line for each event on standard error, as text or JSON."""

import json
import logging
import os
import sys
from collections.abc import Callable
from datetime import UTC, datetime

from ydproto.errors import SetupError

FORMAT_VARIABLE = "YD_LOG_FORMAT"
FORMATS = ("text", "json")

MAX_CHARACTERS = 4000
"""The most that is logged of a reason, and of a traceback."""


class _OneLine(logging.Formatter):
    program = ""
    node: str | None = None
    as_json = False
    epoch: Callable[[], int] | None = None

    def format(self, record: logging.LogRecord) -> str:
        epoch = self.epoch() if self.epoch else None
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        when, level = when.replace("+00:00", "Z"), record.levelname.lower()
        # The rules name the epoch themselves, for the simulator's trace.
        reason = record.getMessage().removeprefix(f"epoch {epoch}: ")[:MAX_CHARACTERS]
        trace = self.formatException(record.exc_info)[-MAX_CHARACTERS:] if record.exc_info else ""
        if self.as_json:
            event = {"time": when, "level": level, "program": self.program, "node": self.node}
            more = {"traceback": trace} if trace else {}
            return json.dumps({**event, "epoch": epoch, "reason": reason, **more})
        known = {"node": self.node, "epoch": epoch}
        where = "".join(f" {key}={value}" for key, value in known.items() if value is not None)
        text = printable(f"{reason}\n{trace}" if trace else reason)
        return f"{when} {level} {self.program}{where}: {text}"


_formatter = _OneLine()


def printable(text: str) -> str:
    """Escapes line breaks and terminal controls, so that nobody's text can forge a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def start(program: str, node: str | None = None) -> None:
    chosen = os.environ.get(FORMAT_VARIABLE, "").strip().lower() or "text"
    if chosen not in FORMATS:
        raise SetupError(f"{FORMAT_VARIABLE} is {chosen!r}.\nSet it to text or json.")
    _formatter.program, _formatter.node, _formatter.as_json = program, node, chosen == "json"
    handler = logging.StreamHandler()
    handler.setFormatter(_formatter)
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.captureWarnings(True)


def follow_epoch(epoch: Callable[[], int]) -> None:
    _formatter.epoch = epoch


def tell_operator(refusal: str) -> None:
    """Says why a daemon will not start: as bare text, or as an event if the log is JSON."""
    if _formatter.as_json:
        logging.getLogger(__name__).error("%s", refusal)
    else:
        print(refusal, file=sys.stderr, flush=True)
