import pytest

from ydproto.framing import as_field
from ydproto.generated.cluster_pb2 import Append


@pytest.mark.parametrize("length", [0, 1, 127, 128, 16_383, 16_384, 3_000_000])
def test_joined_fields_are_what_protobuf_writes(length):
    parts = [b"x" * length, b"y"]
    joined = b"".join(as_field(Append.BATCHES_FIELD_NUMBER, part) for part in parts)
    assert joined == Append(batches=parts).SerializeToString()
