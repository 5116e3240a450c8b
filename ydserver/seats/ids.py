"""The IDs of orders and trades at venues whose own IDs are text."""

import hashlib


def hashed_id(name: str) -> int:
    """A sys_id or trade ID that is the same on every host, and above any that an exchange uses."""
    digest = hashlib.sha256(name.encode(errors="surrogateescape")).digest()
    return int.from_bytes(digest[:8]) % 2**62 + 2**62
