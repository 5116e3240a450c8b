"""A large file is not read at the start, but afterwards; what is wrong in it is still repaired."""

import pytest

from ydstorage import repair
from ydstorage.batch import Batch, Damaged
from ydstorage.folder import Identity
from ydstorage.store import Store, Stored

IDENTITY = Identity("c0de", "a", 3)
EPOCHS = [0, 0, 1, 4, 4, 4, 4, 5, 9, 9]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(repair, "CHECKED_AT_START", 0)
    batches = [Batch.of(epoch, 3 * n + 1, 3, b"batch %d." % n) for n, epoch in enumerate(EPOCHS)]
    Store.create(tmp_path / "a", IDENTITY, batches, Stored(promised=9, committed=30))
    return tmp_path / "a"


def test_an_outline_finds_what_a_full_check_does(folder):
    with Store.open(folder, IDENTITY) as store:
        assert store.outline() == store.check()
        assert [point.seq for point in store.outline().epochs] == [6, 9, 21, 24, 30]


def test_damage_that_the_scrub_finds_is_repaired_at_the_next_start(folder, monkeypatch):
    store, stored = repair.open_checked(folder, IDENTITY)
    with store:
        repair.scrub(store, stored.committed, lambda: None)
    store, stored = repair.open_checked(folder, IDENTITY)
    assert not stored.forgetful
    with store:
        data = (folder / "data.mdb").read_bytes()
        with (folder / "data.mdb").open("r+b") as file:
            file.write(data.replace(b"batch 4.", b"batch ?."))
        with pytest.raises(Damaged):
            repair.scrub(store, stored.committed, lambda: None)
    monkeypatch.setattr(Store, "outline", Store.marks)  # as if it had not looked there
    store, stored = repair.open_checked(folder, IDENTITY)
    store.close()
    assert stored.forgetful and (folder / "damaged-1.mdb").exists()
