"""Settings and strategies for property tests: fixed examples, and input with a few edits."""

import os

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

_BINARY = [b"\0", b"\x01", b"\x7f", b"\x80", b"\xff", b"\xff" * 4, b"\xff" * 8, b"\xf0\x7f"]
TEXT = [
    *(bytes([mark]) for mark in b"\0\n\r\t \"'\\,;=#[]{}:.-%\xff"),
    *(word.encode() for word in ("nan", "inf", "1e999", "null", "²", "３", "\ufeff", "\\u0000")),
    b"9" * 30,
    b"9" * 5000,
    b"[" * 5000,
]


def _edited(data, edits):
    for place, dropped, added in edits:
        at = place % (len(data) + 1)
        data = data[:at] + added + data[at + (len(added) if dropped is None else dropped) :]
    return data


def edited(sound, pieces=_BINARY, resize=True):
    dropped = st.none() | st.integers(0, 8) if resize else st.none()
    added = st.sampled_from(pieces) | st.binary(max_size=2)
    edits = st.lists(st.tuples(st.integers(0, len(sound)), dropped, added), min_size=1, max_size=3)
    return edits.map(lambda each: _edited(sound, each)[: None if resize else len(sound)])


def damaged(sound, pieces=_BINARY):
    cut_short = st.integers(0, len(sound)).map(lambda length: sound[:length])
    kinds = [edited(sound, pieces)] * 4 + [cut_short, st.binary(max_size=100)]
    return st.sampled_from(kinds).flatmap(lambda kind: kind)


def seeded(examples):
    """YD_EFFORT=50 tries fifty times as many."""
    return settings(
        max_examples=examples * int(os.environ.get("YD_EFFORT", "1")),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
