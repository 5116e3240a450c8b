"""The framing of streams."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.fuzzing import damaged, seeded
from ydproto import wire
from ydproto.framing import MAX_MESSAGE, ProtocolError, Unframer, as_field, frame
from ydproto.generated.cluster_pb2 import Append


@pytest.mark.parametrize(("full", "short"), [(7, 7), (2**32 + 7, 7), (-1, -1), (-(2**63), -1)])
def test_any_id_has_a_form_that_fits_32_bits(full, short):
    assert wire.short_id(full) == short


def pieces(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


@seeded(50)
@given(st.lists(st.binary(max_size=40), max_size=5), st.integers(1, 50))
def test_messages_survive_however_the_stream_is_split(bodies, size):
    unframer = Unframer()
    stream = b"".join(map(frame, bodies))
    assert [each for piece in pieces(stream, size) for each in unframer.feed(piece)] == bodies
    frames = [each for body in bodies for each in (wire.up(wire.Up.LOGIN, body), wire.HEARTBEAT)]
    buffer, taken = bytearray(), []
    for piece in pieces(b"".join(frames), size):
        buffer += piece
        taken += wire.take_frames(buffer)
    assert (taken, buffer) == (frames, b"")


@seeded(100)
@given(damaged(frame(b"one") + frame(b"") + frame(b"three")))
def test_the_unframer_gives_the_start_of_any_stream_or_a_protocol_error(stream):
    with suppress(ProtocolError):
        assert stream.startswith(b"".join(map(frame, Unframer().feed(stream))))


def test_an_overlong_message_is_refused_before_it_has_arrived():
    with pytest.raises(ProtocolError, match="the limit is"):
        Unframer().feed((MAX_MESSAGE + 1).to_bytes(4, "little"))


@pytest.mark.parametrize("length", [0, 1, 7, 9, 15])
def test_frames_before_an_impossible_length_still_count(length):
    buffer = bytearray(wire.HEARTBEAT + bytes([length, 0]))
    assert wire.take_frames(buffer) == [wire.HEARTBEAT]
    with pytest.raises(ProtocolError):
        wire.take_frames(buffer)


@pytest.mark.parametrize("length", [0, 1, 127, 128, 16_383, 16_384, 3_000_000])
def test_joined_fields_are_what_protobuf_writes(length):
    parts = [b"x" * length, b"y"]
    joined = b"".join(as_field(Append.BATCHES_FIELD_NUMBER, part) for part in parts)
    assert joined == Append(batches=parts).SerializeToString()
