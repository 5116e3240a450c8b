"""A host's /metrics, read from its latest report so that the order path pays nothing."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from ydcluster.config import Address
from ydproto.generated.cluster_pb2 import HostReport, Role


class _HostCollector(Collector):
    def __init__(self, report: Callable[[], HostReport]) -> None:
        self._report = report

    def collect(self) -> Iterator[GaugeMetricFamily]:
        stance = self._report().stance
        role = GaugeMetricFamily("yd_role", "1 for the role that this node has", labels=["role"])
        for name, value in Role.items():
            role.add_metric([name.lower()], stance.role == value)
        yield role
        yield GaugeMetricFamily("yd_epoch", "Highest epoch promised", stance.epoch)
        yield GaugeMetricFamily("yd_last_sequence", "Last record in the log", stance.last_seq)
        yield GaugeMetricFamily("yd_committed_sequence", "Last committed record", stance.committed)


def serve(address: Address, report: Callable[[], HostReport]) -> None:
    """`report` is called from another thread."""
    registry = CollectorRegistry()
    registry.register(_HostCollector(report))
    start_http_server(address.port, address.host, registry)
