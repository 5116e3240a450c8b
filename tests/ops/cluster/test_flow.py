import json

import pytest

from tests.simulator.safety import Safety
from tests.simulator.world import simulate
from ydops.cluster.flow import WORDS, describe
from ydproto.generated.flow_pb2 import ClientJoined, Record

KINDS = [field.name for field in Record.DESCRIPTOR.oneofs_by_name["fact"].fields]


def told(records, as_json=False):
    return list(describe(((seq, 1, it) for seq, it in enumerate(records, 1)), 1, as_json))


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_record_has_words_even_when_it_is_empty(kind):
    record = Record(**{kind: {}})
    assert kind in WORDS and told([record]) != told([Record()])
    assert json.loads(*told([record], as_json=True))["record"] == kind


def test_each_record_of_a_day_with_faults_is_put_in_words(monkeypatch):
    records = []
    note = Safety._note
    monkeypatch.setattr(Safety, "_note", lambda safety, it: (records.append(it), note(safety, it)))
    for seed in range(20):
        simulate(seed)
    assert {"held_changed", "quote_entered", "decided"} <= {r.WhichOneof("fact") for r in records}
    assert {int(line.split()[0]) for line in told(records)} == set(range(1, len(records) + 1))
    assert len(told(records, as_json=True)) == len(records)


def test_a_secret_is_left_out():
    (line,) = told([Record(client_joined=ClientJoined(token_hash=b"\xab" * 32))], as_json=True)
    assert "abab" not in line
