"""Asking the hosts for their reports, once or continually."""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple, NoReturn

from ydcluster import daemon
from ydcluster.config import Address, Config, Host
from ydcluster.consensus.timing import Millis
from ydcluster.monitoring.status import SILENT, UNREACHABLE, Status, assess
from ydcluster.transport import rpc
from ydcluster.transport.rpc import grpc
from ydproto.generated.cluster_pb2 import HostReport, Nothing
from ydproto.generated.cluster_pb2_grpc import ControlStub

EVERY_SECONDS = 0.5

_ASK_SECONDS = 1.0
_RATE_LOOKS = 5


async def ask(config: Config, host: Host) -> tuple[Address, HostReport] | str:
    """The host's report and the address that gave it, or why there is none."""
    for address in host.peer:
        async with rpc.channel(config, address) as channel:
            answer = await _describe(config, host, address, channel)
        if not isinstance(answer, str):
            return address, answer
        trouble = answer
    return trouble


async def _describe(
    config: Config, host: Host, address: Address, channel: grpc.aio.Channel
) -> HostReport | str:
    try:
        report = await ControlStub(channel).Describe(Nothing(), timeout=_ASK_SECONDS)
    except grpc.aio.AioRpcError as error:
        absence = SILENT if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED else UNREACHABLE
        return f"{address} {rpc.refusal(error.code(), error.details()) or absence}"
    if mismatch := rpc.wrong_host(config, host.name, report):
        return f"{address} {mismatch}"
    return report


class _Look(NamedTuple):
    at: Millis
    orders: int


class StatusPoller:
    """Keeps each host's latest answer. A host that is slow to give one delays no other."""

    def __init__(self, config: Config, here: Mapping[str, Callable[[], HostReport]]) -> None:
        """Hosts that are `here` need no asking."""
        self._config = config
        self._here = here
        asked = list(config.hosts)
        self._answers: dict[str, HostReport | str] = dict.fromkeys(asked, "it is being asked")
        self._looks: dict[str, deque[_Look]] = {name: deque(maxlen=_RATE_LOOKS) for name in asked}
        self._rates: dict[str, float | None] = dict.fromkeys(asked)
        self._hurry = {name: asyncio.Event() for name in asked}
        self._unasked = set(asked)
        self.all_asked = asyncio.Event()

    @property
    def reports(self) -> list[HostReport]:
        return [answer for answer in self._answers.values() if isinstance(answer, HostReport)]

    def status(self) -> Status:
        """It may be called from another thread."""
        status = assess(self._config, dict(self._answers))
        status.order_rate = self._rates.get(status.primary or "")
        return status

    def hurry(self) -> None:
        for event in self._hurry.values():
            event.set()

    async def run(self) -> None:
        await asyncio.gather(*(self._follow(host) for host in self._config.hosts.values()))

    async def _follow(self, host: Host) -> NoReturn:
        while host.name in self._here:
            self._note(host.name, self._here[host.name]())
            await self._rest(host.name)
        while True:
            found = await ask(self._config, host)
            self._note(host.name, found if isinstance(found, str) else found[1])
            if isinstance(found, str):
                await self._rest(host.name)
                continue
            # One connection for as long as it works, to spare the hosts a handshake each time.
            async with rpc.channel(self._config, found[0]) as channel:
                while True:
                    await self._rest(host.name)
                    answer = await _describe(self._config, host, found[0], channel)
                    if isinstance(answer, str):
                        break
                    self._note(host.name, answer)

    async def _rest(self, name: str) -> None:
        """All wake together, so that their sequence numbers can be compared."""
        now = daemon.now() / 1000
        turn = round(now / EVERY_SECONDS) + 1
        with suppress(TimeoutError):
            await asyncio.wait_for(self._hurry[name].wait(), turn * EVERY_SECONDS - now)
        self._hurry[name].clear()

    def _note(self, name: str, answer: HostReport | str) -> None:
        self._answers[name] = answer
        self._unasked.discard(name)
        if not self._unasked:
            self.all_asked.set()
        looks = self._looks[name]
        if isinstance(answer, str) or (looks and answer.counts.orders < looks[-1].orders):
            looks.clear()  # a new ydServer counts from zero
        if isinstance(answer, HostReport):
            looks.append(_Look(daemon.now(), answer.counts.orders))
        span = looks[-1].at - looks[0].at if looks else 0
        self._rates[name] = (looks[-1].orders - looks[0].orders) * 1000 / span if span else None
