"""Addresses in cluster.toml, and the rule that none leaves loopback without TLS unless told."""

import re
from collections.abc import Iterable, Iterator
from ipaddress import ip_address
from typing import NamedTuple

from ydcluster.keys import File

# The key of [tls] that gives each kind of listener TLS. UDP and the simulated exchange have none.
_TLS_SWITCHES = {"grpc": "grpc", "metrics": "metrics"} | dict.fromkeys(
    ("clients", "xtcp", "names"), "clients"
)

_ADDRESS = re.compile(r"(?:\[([\w:.%-]+)\]|([\w.-]+)):([0-9]{1,5})")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """By its spelling alone: any other name may come to mean anything."""
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


class Listener(NamedTuple):
    kind: str
    """Its key in [allow_plaintext]."""
    key: str
    address: Address


def parse_address(text: str, key: str) -> Address:
    found = _ADDRESS.fullmatch(text.strip())
    if not (found and 0 < int(found[3]) < 65536):
        raise ValueError(
            f'{key} is {text!r}, not a host and port such as "127.0.0.1:21000" or "[::1]:21000"'
        )
    return Address(found[1] or found[2], int(found[3]))


def allowed_plaintext(file: File, listeners: Iterable[Listener]) -> Iterator[str]:
    """The keys of those beyond loopback without TLS. Raises ValueError for one not allowed."""
    for kind, key, address in listeners:
        switch = _TLS_SWITCHES.get(kind)
        if address.is_loopback or (switch and getattr(file.tls, switch)):
            continue
        if not getattr(file.allow_plaintext, kind):
            remedy = f"set tls.{switch} = true" if switch else "move it to loopback"
            raise ValueError(
                f"{key} is {address}, which would listen beyond loopback without TLS; "
                f"{remedy}, or accept that with allow_plaintext.{kind} = true"
            )
        yield key
