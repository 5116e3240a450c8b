"""A scenario: a story, and the cluster that it needs."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ydops.lab.chaos.dealer import Dealer
from ydops.lab.chaos.faults import ScratchTrial
from ydops.lab.load import Trader

Story = Callable[[ScratchTrial], Awaitable[None]]


@dataclass(frozen=True)
class Scenario:
    name: str
    about: str
    story: Story | None
    """None for the one that has no fault."""
    cuts_links: bool = False
    backup_path: bool = False
    is_long: bool = False
    """It can run for hours and on any tables, and the daemons' growth is judged."""
    trader: type[Trader] = Dealer
    timing: Mapping[str, float] = field(default_factory=dict)
    pause: float = 0.02
    """Between a trader's requests, in seconds."""
    duration: float = 0.0
    """Unless --duration says otherwise."""


def scenario(name: str, **needs: Any) -> Callable[[Story], Scenario]:
    """The story's docstring is what --list prints."""
    return lambda story: Scenario(name, " ".join((story.__doc__ or "").split()), story, **needs)
