"""The status page: three files, and the status that its script keeps asking for."""

import asyncio
from functools import partial
from http import HTTPStatus
from importlib.resources import files

import msgspec

from ydcluster import daemon
from ydcluster.config import Config
from ydcluster.consensus.timing import Millis
from ydcluster.monitoring import web
from ydcluster.monitoring.poller import StatusPoller

_FILES = {
    "/": ("status.html", "text/html"),
    "/status.css": ("status.css", "text/css"),
    "/status.js": ("status.js", "text/javascript"),
}
_STALE: Millis = 1000
_WAIT_SECONDS = 0.3


def routes(config: Config, poller: StatusPoller) -> web.Routes:
    loop = asyncio.get_running_loop()

    def latest() -> web.Reply:
        if daemon.loop_monitor.stall > _STALE:  # so it has not been asking the others either
            return web.say(HTTPStatus.SERVICE_UNAVAILABLE, "its event loop is not running")
        asking = asyncio.run_coroutine_threadsafe(poller.fresh_status(), loop)
        try:
            status = asking.result(_WAIT_SECONDS)
        except TimeoutError:
            status = poller.status()
        body = msgspec.json.encode({"cluster": config.cluster, **msgspec.to_builtins(status)})
        return web.Reply(HTTPStatus.OK, body, "application/json")

    found: web.Routes = {"/status.json": latest}
    for path, (name, kind) in _FILES.items():
        body = (files("ydarb") / "static" / name).read_bytes()
        found[path] = partial(web.Reply, HTTPStatus.OK, body, f"{kind}; charset=utf-8")
    return found
