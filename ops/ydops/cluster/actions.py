"""The record of operators' actions: ydctl writes those that no daemon sees, and lists them all."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import msgspec

from ydcluster.config import Config, certificates, tls
from ydcluster.monitoring import actions
from ydcluster.monitoring.actions import Action
from ydops.cluster import commands, host_calls
from ydproto.errors import SetupError, cause_of


class ActionList(msgspec.Struct):
    actions: list[Action]
    missing: list[str]
    """The reasons why some actions may be missing."""


@contextmanager
def recorded(config: Config, words: str) -> Iterator[None]:
    """Records an action's start and its outcome. An action that cannot be recorded is not done."""
    folder, action = config.path.parent, actions.begun(_who(config), "ydctl", words)
    try:
        actions.append(folder, action)
    except OSError as error:
        raise SetupError(
            f"Nothing was done: cannot record it in {folder / actions.FILE}: {cause_of(error)}.\n"
            "Run this as the owner of that folder, and check its free space."
        ) from None
    outcome = "interrupted"
    try:
        yield
        outcome = actions.DONE
    except Exception as error:
        cause = cause_of(error).splitlines()[0]
        outcome = f"failed: {cause}"
        if isinstance(error, OSError):
            raise SetupError(
                f"Cannot write {error.filename or folder}: {cause}.\n"
                "Check its free space, owner and mode."
            ) from None
        raise
    finally:
        with suppress(OSError):  # it then stays "begun", and its own error is the one to show
            actions.append(folder, action.ended(outcome))


def _who(config: Config) -> str:
    with suppress(SetupError, ValueError):
        certificate = certificates.read(tls.read_file(tls.file_of(config, tls.OPERATOR)))[0]
        return f"{certificates.holder(certificate).name} ({commands.user()})"
    return commands.user()


async def listing(config: Config, count: int) -> ActionList:
    """The latest actions, from each host that answers and from the files on this machine."""
    found, missing = actions.latest(config.path.parent, count)
    hosts = config.hosts.values()
    answers = await asyncio.gather(*(host_calls.actions(config, host, count) for host in hosts))
    for host, answer in zip(hosts, answers, strict=True):
        if not isinstance(answer, host_calls.NoAnswer):
            theirs = [msgspec.json.decode(line, type=Action) for line in answer.lines]
            troubles = list(answer.troubles)
        elif host.data.is_dir():
            theirs, troubles = actions.latest(host.data, count)
        else:
            theirs, troubles = [], [answer.why]
        found += theirs
        missing += [f"{host.name}: {trouble}" for trouble in troubles]
    distinct = {action.id: action for action in found}.values()
    return ActionList(sorted(distinct, key=lambda one: one.at.timestamp())[-count:], missing)
