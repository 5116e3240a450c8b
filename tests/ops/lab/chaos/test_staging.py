from types import SimpleNamespace

import pytest

from ydops.lab.chaos.staging import _has_coped
from ydproto.generated.cluster_pb2 import Heartbeat, HostReport


@pytest.mark.parametrize(
    ("b_hears", "primary", "coped"),
    [(["arb"], None, False), (["arb"], "b", True), ([], None, True)],
)
def test_two_hosts_that_can_talk_must_have_a_primary_before_the_repair(b_hears, primary, coped):
    answers = {
        "a": "it does not answer",
        "b": HostReport(stance=Heartbeat(in_touch=b_hears)),
        "arb": HostReport(stance=Heartbeat(in_touch=["b"])),
    }
    watch = SimpleNamespace(
        answer=answers.get, status=lambda since: SimpleNamespace(primary=primary)
    )
    assert (
        _has_coped(SimpleNamespace(config=SimpleNamespace(hosts=answers), watch=watch), 0) is coped
    )
