"""What became of a table's rows, in words for the operator."""

from collections.abc import Callable, Iterable

from ydops.tables.rows import Row


class Skip(Exception):
    """The row is sound, but of no use here. The reason is worded to follow "skipped 3 rows"."""


class Tally:
    def __init__(self) -> None:
        self.taken = 0
        self._skipped: dict[str, list[int]] = {}

    def each(self, rows: Iterable[Row], take: Callable[[Row], object]) -> "Tally":
        for row in rows:
            try:
                take(row)
                self.taken += 1
            except Skip as reason:
                self._skipped.setdefault(str(reason), []).append(row.line)
        return self

    def note(self, gave: str) -> str:
        skipped = (
            f"skipped {count(len(lines), 'row')} {reason} "
            f"({'first at ' if lines[1:] else ''}line {min(lines)})"
            for reason, lines in self._skipped.items()
        )
        return "; ".join([gave, *skipped])


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
