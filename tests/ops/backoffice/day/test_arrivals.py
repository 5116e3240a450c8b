"""Waiting for the broker's files, on a clock that only the waits move."""

import asyncio
from datetime import datetime, time
from types import SimpleNamespace

import pytest

from ydbooks.reference.sessions import CHINA
from ydops.backoffice.day import arrivals, calendar
from ydproto.errors import SetupError


@pytest.fixture
def wait(tmp_path, monkeypatch):
    """Returns the files' names and the seconds waited. `events` happen at their seconds."""

    def wait(pattern, events, markers=(), seconds=100):
        now = 0

        async def sleep(more):
            nonlocal now
            now += more
            events.pop(now, lambda: None)()

        loop = SimpleNamespace(time=lambda: now)
        fake = SimpleNamespace(sleep=sleep, get_running_loop=lambda: loop)
        monkeypatch.setattr(arrivals, "asyncio", fake)
        monkeypatch.chdir(tmp_path)
        found = asyncio.run(arrivals.wait_for_files([pattern], markers, 10, seconds, print))
        return [path.name for path in found[pattern]], now

    return wait


def test_a_file_is_used_only_once_it_has_stopped_growing(wait, save):
    events = {
        5: lambda: save(b"", "p1"),
        30: lambda: save(b"1", "p1"),
        38: lambda: save(b"12", "p1"),
    }
    assert wait("p*", events | {45: lambda: save(b"3", "p2")}) == (["p1", "p2"], 55)


@pytest.mark.parametrize("pattern", ["p*", "p[1].csv"])
def test_an_unfinished_twin_holds_up_the_file_that_it_will_replace(wait, save, pattern):
    whole, twin = save(b"old", "p[1].csv"), save(b"newer", "p[1].csv.filepart")
    assert wait(pattern, {50: lambda: twin.replace(whole)}) == (["p[1].csv"], 60)


def test_nothing_is_used_before_the_marker(wait, save):
    save(b"1", "p")
    assert wait("p", {70: lambda: save(b"", "done")}, ["done"]) == (["p"], 80)


def test_the_deadline_names_what_is_missing_but_spares_files_that_are_there(wait, save):
    with pytest.raises(SetupError, match="past --until and p has not come"):
        wait("p", {})
    save(b"1", "p")
    assert wait("p", {}, seconds=-5) == (["p"], 10)
    with pytest.raises(SetupError, match="keep changing"):
        wait("p", {n: lambda n=n: save(b"1" * n, "p") for n in range(2, 200)})


@pytest.mark.parametrize(
    "pattern", ["prices.csv", "{today}.csv", "{day}{", "{day:%H}", "{day.real}"]
)
def test_a_pattern_without_a_date_is_refused(pattern):
    with pytest.raises(SetupError, match="must name the date"):
        arrivals.check_pattern("--prices", pattern)


def test_dates_take_the_brokers_form_and_a_morning_deadline_is_the_next_days():
    dates = {"day": 20260930, "next": 20261008}
    assert arrivals.with_dates("{day:%Y/%m-%d}/{next}", dates) == "2026/09-30/20261008"
    assert calendar.deadline(20260930, time(8)) == datetime(2026, 10, 1, 8, tzinfo=CHINA)
    assert calendar.deadline(20260930, time(20)) == datetime(2026, 9, 30, 20, tzinfo=CHINA)
