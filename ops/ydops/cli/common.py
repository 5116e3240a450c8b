"""What ydctl's commands share: options, output and the event loop."""

import asyncio
import signal
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import typer
import uvloop
from rich.console import Console

from ydcluster import config

T = TypeVar("T")

console = Console(highlight=False)

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
FromNode = Annotated[
    str | None, typer.Option(help="Whose data folder to read. By default, the one with the most.")
]
Instruments = Annotated[
    list[Path] | None,
    typer.Option(help="An instrument, fee, margin or price table. Repeat it; a later one wins."),
]
Ticks = Annotated[
    list[Path] | None, typer.Option(help="A CTP tick file that drives the market. Repeatable.")
]


def print_json(result: object) -> None:
    print(msgspec.json.format(msgspec.json.encode(result)).decode())


@contextmanager
def recording(context: typer.Context, action: str) -> Iterator[config.Config]:
    """For an action that no daemon sees, and that ydctl must therefore record itself."""
    from ydops.deploy.record import recorded

    cluster = config.load(context.obj)
    with recorded(cluster, action):
        yield cluster


def run(work: Coroutine[Any, Any, T]) -> T:
    """Any signal to stop unwinds `work`, so that it ends the processes that it started."""

    async def interruptible() -> T:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        return await task

    try:
        return uvloop.run(interruptible())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
