"""Waiting for the broker's files: those that patterns name, once they are complete."""

import asyncio
import glob
import os
import re
import stat
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from ydbooks.reference.sessions import as_date
from ydproto.errors import SetupError

MAX_FILES = 1000
"""The most files that one pattern may match."""

POLL_SECONDS = 1.0

_DATE = re.compile(r"\{(day|next)(?::((?:%[Yymd]|[-_./年月日])+))?\}")
_UNFINISHED = (".part", ".partial", ".filepart", ".tmp", ".crdownload")

_Look = dict[Path, tuple[int, int]]
"""The size of each file, and when it last changed."""


def check_pattern(option: str, pattern: str) -> None:
    rest = _DATE.sub("", pattern)
    if rest == pattern or "{" in rest or "}" in rest:
        raise SetupError(
            f"{option} {pattern} must name the date, or an old file would be taken for tonight's.\n"
            "Write {day} for the day that closes and {next} for the day that opens. They give "
            "YYYYMMDD; {day:%Y-%m-%d} gives another form."
        )


def with_dates(pattern: str, dates: Mapping[str, int]) -> str:
    return _DATE.sub(lambda it: as_date(dates[it[1]]).strftime(it[2] or "%Y%m%d"), pattern)


def matches(pattern: str) -> _Look:
    """The files that a pattern names now. Only * and ? are wildcards."""
    found = {}
    for name in sorted(glob.glob(pattern.replace("[", "[[]"))):
        try:
            facts = os.stat(name)
        except OSError:
            continue  # it has just been renamed
        if stat.S_ISREG(facts.st_mode):
            found[Path(name)] = facts.st_size, facts.st_mtime_ns
    if len(found) > MAX_FILES:
        raise SetupError(f"{pattern} matches over {MAX_FILES:,} files.\nMake it narrower.")
    return found


def _lack(pattern: str, found: _Look, may_be_empty: bool) -> str:
    """Why the pattern's files cannot be used yet, or ""."""
    for path in (*found, *(path for end in _UNFINISHED for path in matches(pattern + end))):
        if path.suffix.lower() in _UNFINISHED:
            return f"{path} is still being written"
    for path, (size, _) in found.items():
        if not size and not may_be_empty:
            return f"{path} is empty"
    return "" if found else f"{pattern} has not come"


async def wait_for_files(
    patterns: Sequence[str],
    markers: Sequence[str],
    steady: float,
    seconds: float,
    say: Callable[[str], None],
) -> dict[str, list[Path]]:
    """Each pattern's files, once all are there and none has changed for `steady` seconds.

    A marker says that the others are whole, so with one any file may be empty. Raises SetupError
    if `seconds` are not enough.
    """
    loop = asyncio.get_running_loop()
    deadline, since, said = loop.time() + max(seconds, 0), loop.time(), ""
    before: dict[str, _Look] | None = None
    while True:
        now, look = loop.time(), {each: matches(each) for each in (*patterns, *markers)}
        lacks = [_lack(each, found, may_be_empty=bool(markers)) for each, found in look.items()]
        trouble = "; ".join(filter(None, lacks))
        if look != before:
            is_late = before is not None and now > deadline
            trouble = trouble or "the files keep changing" * is_late
            before, since = look, now
        if not trouble and (now - since >= steady or not look):
            return {each: list(look[each]) for each in patterns}
        if trouble and now >= deadline:
            raise SetupError(
                f"The night has stopped, since it is past --until and {trouble}.\n"
                "Get the files from the broker, and run this again."
            )
        if trouble not in ("", said):
            say(f"Waiting: {(said := trouble)}.")
        await asyncio.sleep(POLL_SECONDS if trouble else min(POLL_SECONDS, steady))
