"""What ydctl's commands share: options, output and the event loop."""

import asyncio
import signal
from collections.abc import Coroutine
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import typer
import uvloop
from rich.console import Console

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
