"""The tree of processes, as Linux's /proc has it."""

from contextlib import suppress
from pathlib import Path


def children_of(pid: int) -> list[int]:
    """The children of any of a process's threads, those of the first thread first."""
    children: list[int] = []
    with suppress(OSError):
        for thread in Path(f"/proc/{pid}/task").iterdir():
            with suppress(OSError):
                children += map(int, (thread / "children").read_text().split())
    return children


def family_of(pid: int) -> list[int]:
    """A process, and then all its descendants."""
    return [pid, *(each for child in children_of(pid) for each in family_of(child))]
