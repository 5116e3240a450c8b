"""The ways to subscribe to the private stream, and its numbers."""

import pytest

from tests.api.ctp.trader.programs import words

RESTART, RESUME, QUICK, NONE, FROM_SEQ_NO = range(5)
DAY = "O:a O:3 OnErrRtnOrderInsert:31 O:3 O:0 T"


@pytest.fixture
async def day(ann, bob):
    await ann.buy()
    await ann.buy(volume=500)
    await ann.buy(InstrumentID="none")  # the library refuses this one by itself
    await bob.sell()
    await ann.release()
    return ann


def numbered(program):
    pairs = zip(program.callbacks, program.callbacks[1:], strict=False)
    return [(n.data, str(it)) for n, it in pairs if n.name == "OnRtnPrivateSeqNo"]


@pytest.mark.parametrize(("topic", "replay"), [(None, DAY), (RESTART, DAY), (QUICK, "")])
async def test_restart_replays_the_day_and_quick_nothing(cluster, day, topic, replay):
    later = await cluster.log_in(private_topic=topic)
    assert words(later.replay) == replay
    assert len(await later.query("Trade")) == 1
    await later.buy()
    assert numbered(later)[-2:] == [(7, "O:a"), (8, "O:3")]


async def test_every_session_numbers_the_reports_alike(cluster, day):
    assert numbered(day) == numbered(await cluster.log_in()) == list(enumerate(DAY.split(), 1))


@pytest.mark.parametrize("first", [0, 1, 5, 6, 7, 99])
async def test_a_replay_starts_at_a_given_number(cluster, day, first):
    later = await cluster.log_in(private_topic=FROM_SEQ_NO, private_seq_no=first)
    assert numbered(later) == [it for it in numbered(day) if it[0] >= first]
    assert words(await later.buy()) == "O:a O:3"


async def test_a_program_can_do_without_the_stream(cluster, day):
    later = await cluster.log_in(private_topic=NONE)
    assert later.replay == await later.buy() == []
    assert len(await later.query("Order")) == 2


async def test_resume_gives_what_the_program_has_missed_and_no_more(cluster, bob):
    first = await cluster.log_in(private_topic=RESUME)
    await first.buy(volume=2)
    await first.release()
    await bob.sell()
    second = await cluster.log_in(private_topic=RESUME)
    assert words(second.replay) == "O:3 O:1 T"
    await second.release()
    assert (await cluster.log_in(private_topic=RESUME)).replay == []


@pytest.mark.parametrize("damage", [b"", b"\xff\0" * 99, b"19990101-00000000 1", None])
async def test_resume_replays_all_if_its_file_is_of_no_use(cluster, day, tmp_path, damage):
    path = tmp_path / "flow" / "ydctp-ann.con"
    beyond_the_day = path.read_bytes().split()[0] + b" 999"
    path.write_bytes(beyond_the_day if damage is None else damage)
    later = await cluster.log_in(private_topic=RESUME)
    assert words(later.replay) == DAY
    await later.release()
    assert (await cluster.log_in(private_topic=RESUME)).replay == []


async def test_a_flow_folder_that_cannot_be_written_stops_nothing(cluster, tmp_path, caplog):
    (tmp_path / "flow").write_text("a file")
    ann = await cluster.log_in(private_topic=RESUME)
    assert words(await ann.buy()) == "O:a O:3"
    assert "RESUME will repeat reports" in caplog.text
