"""The routes that every host serves: its metrics, and three questions for load balancers."""

from collections.abc import Callable, Iterable
from functools import partial
from http import HTTPStatus

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.registry import Collector

from ydcluster import daemon, status, web
from ydcluster.config import Config
from ydcluster.witness import Witness
from ydproto.generated.cluster_pb2 import HostReport

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_Question = Callable[[str, HostReport, str | None], bool]
"""Of this host's role and report, and the primary that it hears."""


def _is_alive(role: str, report: HostReport, primary: str | None) -> bool:
    return role not in ("silent", "stalled")


def _is_primary(role: str, report: HostReport, primary: str | None) -> bool:
    return role == "primary" and primary == report.node


def _is_ready(role: str, report: HostReport, primary: str | None) -> bool:
    follows = role == "arbiter" or (role == "standby" and report.stance.ready)
    return _is_primary(role, report, primary) or (follows and primary in report.stance.in_touch)


def routes(
    config: Config,
    report: Callable[[], HostReport],
    witness: Witness,
    collectors: Iterable[Collector],
) -> web.Routes:
    registry = CollectorRegistry()
    for collector in (*collectors, ProcessCollector(registry=None)):
        registry.register(collector)

    def ask(question: _Question) -> web.Reply:
        now = report()
        role = status.role_of(config, now)
        is_so = question(role, now, witness.primary(daemon.now()))
        code = HTTPStatus.OK if is_so else HTTPStatus.SERVICE_UNAVAILABLE
        return web.say(code, f"{role}: {status.explain(now, role, now.stance.epoch)}")

    return {
        "/metrics": lambda: web.Reply(HTTPStatus.OK, generate_latest(registry), _METRICS_TYPE),
        "/healthz": partial(ask, _is_alive),
        "/readyz": partial(ask, _is_ready),
        "/primary": partial(ask, _is_primary),
    }
