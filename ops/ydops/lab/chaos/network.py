"""What a network that can be cut must do. `namespaces` and `proxy` are the two kinds."""

from collections.abc import Iterable, Set
from typing import Any, NamedTuple, Protocol

Plan = dict[str, Any]
"""The content of a cluster.toml."""

ARBITRATION, BACKUP = 0, 1


class Link(NamedTuple):
    """The connections that `source` opens to one of `target`'s addresses."""

    source: str
    target: str
    path: int = ARBITRATION


class Network(Protocol):
    name: str

    def move(self, plan: Plan) -> None:
        """Change the addresses in `plan` to those on which the hosts are to listen."""

    async def view_from(self, host: str, plan: Plan) -> Plan:
        """That host's own copy of `plan`."""

    def enter(self, host: str) -> list[str]:
        """What to put before a command to run it on that host."""

    async def cut(self, links: Set[Link]) -> None:
        """From now on these links, and no others, carry nothing and give no sign of it."""

    async def clear(self) -> None:
        """Make it ready for another cluster."""


def on_both_paths(pairs: Iterable[tuple[str, str]]) -> set[Link]:
    return {Link(*pair, path) for pair in pairs for path in (ARBITRATION, BACKUP)}
