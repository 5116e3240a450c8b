"""`ydctl doctor`: what would stop this machine, or its link to the others, from working."""

import asyncio
import os
from collections.abc import Iterator

from ydcluster.config import Address, Config, Host, certificates, tls
from ydcluster.transport import rpc, services
from ydops.deploy import asking, machine
from ydops.deploy.asking import Inspected, NoAnswer
from ydops.deploy.findings import Finding, expiry
from ydproto.errors import SetupError

MAX_CLOCK_OFFSET_SECONDS = 0.5

_Answers = dict[Address, Inspected | NoAnswer]


async def examine(config: Config) -> list[Finding]:
    is_operator = os.path.exists(tls.file_of(config, tls.OPERATOR))
    here = [
        host
        for name, host in config.hosts.items()
        if os.path.exists(host.data)
        or (os.path.exists(tls.file_of(config, name)) and not is_operator)
    ]
    findings = [*machine.settings(config), *machine.secrets(config)]
    if config.tls.grpc or config.tls.clients or config.tls.metrics:
        names = [host.name for host in here] + [tls.OPERATOR] * (is_operator or not here)
        findings += [finding for name in names for finding in machine.certificate(config, name)]
    answers = await _ask_all(config)
    running = [
        host
        for host in config.hosts.values()
        if any(isinstance(answers.get(address), Inspected) for address in host.peer)
    ]
    for host in here:
        findings += [*machine.ports(host, host in running), *machine.disk(config, host)]
    if not answers:
        advice = f"Put {tls.file_of(config, rpc.shown_name(config))} right first."
        return [*findings, Finding("warn", "peers", "they were not asked", advice)]
    is_before_start = bool(here) and not any(host in running for host in here)
    for host in config.hosts.values():
        findings += peer(config, host, answers, is_before_start)
    for doors in await asyncio.gather(*map(_doors, running)):
        findings += doors
    return findings


async def _ask_all(config: Config) -> _Answers:
    addresses = [address for host in config.hosts.values() for address in host.peer]
    try:
        answers = await asyncio.gather(*(asking.at(config, a, asking.inspect) for a in addresses))
    except SetupError:  # we have no certificate to show, and that has been reported
        return {}
    return dict(zip(addresses, answers, strict=True))


def peer(config: Config, host: Host, answers: _Answers, is_before_start: bool) -> Iterator[Finding]:
    name, heard = host.name, None
    for address in host.peer:
        answer = answers[address]
        if isinstance(answer, Inspected):
            heard = answer
            found = f"{name} answers at {address} in {answer.round_trip * 1000:.1f} ms"
            yield Finding("ok", "peers", found)
        elif answer.is_refusal:
            advice = "Both ends need this cluster's latest ca.pem, and releases of one protocol."
            yield Finding("fail", "peers", f"{name}: {answer.why}", advice)
        else:
            advice = f"Start {name}, and let TCP through to that port."
            yield Finding(
                "warn" if is_before_start else "fail", "peers", f"{name}: {answer.why}", advice
            )
    if heard:
        yield from _compare(config, name, heard)


def _compare(config: Config, name: str, heard: Inspected) -> Iterator[Finding]:
    said, lead = heard.said, heard.clock_lead
    found = (
        f"that of {name} is {abs(lead) * 1000:.0f} ms {'ahead of' if lead > 0 else 'behind'} ours"
    )
    if abs(lead) - heard.round_trip / 2 > MAX_CLOCK_OFFSET_SECONDS:
        yield Finding("warn", "clock", found, "Run chrony or another NTP client on every host.")
    else:
        yield Finding("ok", "clock", found)
    if said.settings != config.digest:
        found = f"{name} was started with other settings than {config.path} has"
        yield Finding("warn", "configuration", found, f"Make the files equal, and restart {name}.")
    if said.release != services.release():
        found = f"{name} runs {said.release}, and this is {services.release()}"
        yield Finding("warn", "release", found, "Finish the upgrade.")
    if said.certificate:
        ends = certificates.read(said.certificate)[0].not_valid_after_utc.timestamp()
        yield expiry(
            f"the one that {name} shows", ends, "In the operator's bundle: ydctl certs renew"
        )


async def _doors(host: Host) -> list[Finding]:
    """A warning only: this machine may rightly be shut out of them."""
    doors = {"clients": host.clients, "metrics": host.metrics}
    return [
        Finding(
            "warn",
            "ports",
            f"nodes.{host.name}.{door}, {address}, cannot be reached from here",
            "See ydctl status, and the firewall.",
        )
        for door, address in doors.items()
        if address and not await asking.accepts(address)
    ]
