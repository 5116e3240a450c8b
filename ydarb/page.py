"""The status page: three files, and the status that its script keeps asking for."""

from collections.abc import Callable
from functools import partial
from http import HTTPStatus
from importlib.resources import files

import msgspec

from ydcluster import daemon
from ydcluster.config import Config
from ydcluster.consensus.timing import Millis
from ydcluster.monitoring import web
from ydcluster.monitoring.status import Status

_FILES = {
    "/": ("status.html", "text/html"),
    "/status.css": ("status.css", "text/css"),
    "/status.js": ("status.js", "text/javascript"),
}
_STALE: Millis = 1000


def routes(config: Config, status: Callable[[], Status]) -> web.Routes:
    def latest() -> web.Reply:
        if daemon.loop_monitor.stall > _STALE:  # so it has not been asking the others either
            return web.say(HTTPStatus.SERVICE_UNAVAILABLE, "its event loop is not running")
        body = msgspec.json.encode({"cluster": config.cluster, **msgspec.to_builtins(status())})
        return web.Reply(HTTPStatus.OK, body, "application/json")

    found: web.Routes = {"/status.json": latest}
    for path, (name, kind) in _FILES.items():
        body = (files("ydarb") / "static" / name).read_bytes()
        found[path] = partial(web.Reply, HTTPStatus.OK, body, f"{kind}; charset=utf-8")
    return found
