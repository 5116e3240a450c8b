"""A host's read-only HTTP server. It has its own thread, so that it can tell of a hung loop."""

import asyncio
import logging
import threading
from collections.abc import Callable, Mapping
from functools import partial
from http import HTTPStatus
from typing import NamedTuple

from ydcluster import callers, daemon, tls
from ydcluster.config import Config, Host

logger = logging.getLogger(__name__)

MAX_CONNECTIONS = 64
DEADLINE_SECONDS = 5.0
"""For sending one request and reading its answer."""

_METHODS = ("GET", "HEAD", "OPTIONS")  # HAProxy checks with OPTIONS unless told otherwise
_HEADERS = (
    f"Allow: {', '.join(_METHODS)}",
    "Cache-Control: no-store",
    "Connection: close",
    "Content-Security-Policy: default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options: nosniff",
)


class Reply(NamedTuple):
    status: HTTPStatus
    body: bytes
    kind: str = "text/plain; charset=utf-8"


Routes = dict[str, Callable[[], Reply]]
"""By path. Each is called from the server's thread."""


def say(status: HTTPStatus, text: str) -> Reply:
    return Reply(status, f"{text}\n".encode())


def serve(config: Config, host: Host, routes: Routes) -> None:
    listener, context = daemon.listen(host.metrics), tls.for_metrics(config, host)

    def work() -> None:
        try:
            asyncio.run(callers.accept(listener, context, MAX_CONNECTIONS, partial(answer, routes)))
        except Exception:
            logger.exception("the HTTP server has stopped")  # and trading goes on
            listener.close()

    threading.Thread(target=work, name="http", daemon=True).start()


async def answer(
    routes: Routes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    async with asyncio.timeout(DEADLINE_SECONDS):
        try:
            request = await reader.readuntil(b"\r\n\r\n")
        except asyncio.IncompleteReadError:
            return
        except asyncio.LimitOverrunError:
            request = b""
        status, body, kind = _reply(routes, request.partition(b"\r\n")[0].decode("latin-1"))
        first = f"HTTP/1.1 {status.value} {status.phrase}"
        head = (first, f"Content-Type: {kind}", f"Content-Length: {len(body)}", *_HEADERS, "", "")
        writer.write("\r\n".join(head).encode() + (b"" if request.startswith(b"HEAD ") else body))
        writer.close()
        await writer.wait_closed()


def _reply(routes: Mapping[str, Callable[[], Reply]], line: str) -> Reply:
    words = line.split(" ")
    if len(words) != 3 or not words[2].startswith("HTTP/1."):
        return say(HTTPStatus.BAD_REQUEST, f"Send HTTP/1.1, in at most {callers.MAX_READ} bytes.")
    path = words[1].partition("?")[0]
    if words[0] not in _METHODS:
        return say(HTTPStatus.METHOD_NOT_ALLOWED, "Everything here is read-only.")
    if path not in routes:
        return say(HTTPStatus.NOT_FOUND, f"This host serves {', '.join(routes)}.")
    try:
        return routes[path]()
    except Exception:
        logger.exception("cannot answer %s", path)
        return say(HTTPStatus.INTERNAL_SERVER_ERROR, "It failed. See this host's log.")
