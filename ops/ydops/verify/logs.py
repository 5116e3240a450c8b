"""The comparison of the flow's copies: local ones from their folders, the others over gRPC."""

import asyncio
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import combinations
from typing import TYPE_CHECKING

from ydcluster.config import Config, Host
from ydcluster.transport.rpc import grpc
from ydcluster.transport.summaries import MAX_RANGES, summarise
from ydops.cluster import host_calls
from ydops.cluster.copies import is_here
from ydproto.generated.host_pb2 import CopyRequest, CopySummary, InspectRequest
from ydstorage.batch import Point

if TYPE_CHECKING:
    from ydproto.generated.host_pb2_grpc import HostAsyncStub

CATCH_UP_SECONDS = 3.0
"""How long a copy gets to take what was committed when the comparison began."""

_ANSWER_SECONDS = 30.0
_RECORDS_A_SECOND = 5000
"""A host gets more time for a long log: enough to read it at this rate."""


@dataclass
class LogFindings:
    """The outcome of comparing the copies."""

    ends: dict[str, Point] = field(default_factory=dict)
    """The last record of each copy that could be read."""
    problems: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)


def compare(config: Config) -> LogFindings:
    return _LogComparison(config).run()


def _end(copy: CopySummary) -> Point:
    return max((Point(*end) for end in copy.epochs.items()), default=Point(0, 0))


def _shared(one: CopySummary, other: CopySummary) -> int:
    """The last record up to which two copies must be alike.

    A deposed primary's uncommitted tail lies beyond it, and is cut when that node rejoins.
    """
    epochs = one.epochs.keys() & other.epochs.keys()
    ends = [min(one.epochs[epoch], other.epochs[epoch]) for epoch in epochs]
    return max([min(one.committed, other.committed), *ends])


class _LogComparison:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._found = LogFindings()
        self._copies: dict[str, CopySummary] = {}
        """The latest summary of each copy. A copy that fails to give one drops out."""

    def run(self) -> LogFindings:
        self._ask(self._config.hosts, CopyRequest())
        self._wait_for_lagging()
        copies = self._copies
        limits = {
            (one, other): _shared(copies[one], copies[other])
            for one, other in combinations(copies, 2)
        }
        ends = sorted({*limits.values()})
        whole = self._ask(list(copies), CopyRequest(check=True, first=1, ends=ends))
        for (one, other), limit in limits.items():
            count = ends.index(limit) + 1
            if (
                {one, other} <= copies.keys()
                and whole[one].digests[:count] != whole[other].digests[:count]
                and (seq := self._first_conflict(one, other, limit))
            ):
                self._found.problems.append(
                    f"the logs of {one} and {other} differ from record {seq} on"
                )
        if not copies:
            self._found.problems.append("no copy of the flow could be read")
        self._found.ends = {name: _end(copy) for name, copy in copies.items()}
        return self._found

    def _wait_for_lagging(self) -> None:
        copies = self._copies
        if not copies:
            return
        ahead = max(copies.values(), key=lambda copy: copy.committed)
        deadline = time.monotonic() + CATCH_UP_SECONDS

        def lags() -> dict[str, int]:
            behind = {name: ahead.committed - _shared(ahead, copy) for name, copy in copies.items()}
            return {name: records for name, records in behind.items() if records > 0}

        while lags() and time.monotonic() < deadline:
            time.sleep(0.05)
            self._ask(lags(), CopyRequest())
        for name, records in lags().items():
            host = self._config.hosts[name]
            where = f" in {host.data}" if is_here(host) else ""
            self._found.problems.append(
                f"the log of {name}{where} lacks the last {records:,} of {ahead.committed:,} "
                "committed records. Start its node, or let it catch up; see ydctl status"
            )

    def _first_conflict(self, one: str, other: str, last: int) -> int | None:
        """The first record that differs, or None if a tail has been cut meanwhile."""
        first = 1
        while True:
            step = (last - first) // MAX_RANGES + 1
            ends = [*range(first + step - 1, last, step), last]
            answers = self._ask((one, other), CopyRequest(first=first, ends=ends))
            if len(answers) < 2:
                return None
            pairs = enumerate(zip(answers[one].digests, answers[other].digests, strict=True))
            index = next((index for index, (ours, theirs) in pairs if ours != theirs), None)
            if index is None:
                return None
            first, last = first + index * step, ends[index]
            if first == last:
                return first if first <= _shared(answers[one], answers[other]) else None

    def _ask(self, names: Collection[str], request: CopyRequest) -> dict[str, CopySummary]:
        """Asks the named hosts for a summary, and returns those that came."""
        hosts = [self._config.hosts[name] for name in names]
        here = [host for host in hosts if is_here(host)]
        elsewhere = [host for host in hosts if host not in here]

        async def ask_elsewhere() -> dict[str, CopySummary | None]:
            given = await asyncio.gather(*(self._ask_host(host, request) for host in elsewhere))
            return {host.name: answer for host, answer in zip(elsewhere, given, strict=True)}

        answers = asyncio.run(ask_elsewhere()) if elsewhere else {}
        answers |= {host.name: summarise(host.data, host.identity, request) for host in here}
        for name in names:
            if (answer := answers[name]) and not answer.trouble:
                self._copies[name] = answer
                continue
            self._copies.pop(name, None)
            if answer:
                self._found.problems.append(answer.trouble)
        return {name: self._copies[name] for name in names if name in self._copies}

    async def _ask_host(self, host: Host, request: CopyRequest) -> CopySummary | None:
        """Another machine's summary, or None if its release lacks the call."""
        records = _end(self._copies.get(host.name, CopySummary())).seq

        async def question(stub: "HostAsyncStub") -> CopySummary | None:
            # First a quick call, so that a host that is gone does not get the long wait.
            release = (await stub.Inspect(InspectRequest(), timeout=host_calls.SECONDS)).release
            try:
                seconds = _ANSWER_SECONDS + records / _RECORDS_A_SECOND
                summary = await stub.SummariseCopy(request, timeout=seconds)
            except grpc.aio.AioRpcError as error:
                if error.code() != grpc.StatusCode.UNIMPLEMENTED:
                    raise
                self._found.unchecked.append(
                    f"the log of {host.name}, whose release {release} cannot summarise it. "
                    "Upgrade that host, or run this on it."
                )
                return None
            if summary.trouble:
                summary.trouble = f"on {host.name}, {summary.trouble}"
            return summary

        answer = await host_calls.on_any_path(self._config, host, question)
        if isinstance(answer, host_calls.NoAnswer):
            return CopySummary(
                trouble=f"the log of {host.name} cannot be read: it is not in {host.data} on this "
                f"machine, and {answer.why}. See ydctl status"
            )
        return answer
