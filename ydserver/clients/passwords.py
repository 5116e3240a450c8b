"""Password hashes: Argon2id at OWASP's recommended minimum cost, about 20 ms and 19 MiB each."""

from collections.abc import Callable
from typing import Protocol

import argon2

_HASHER = argon2.PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)


class Secrets(Protocol):
    """The slow or random work that the core leaves to its driver. `then` is called later."""

    def check_password(self, hashed: str, password: str, then: Callable[[bool], None]) -> None: ...
    def hash_password(self, password: str, then: Callable[[str], None]) -> None: ...
    def random_bytes(self, count: int) -> bytes: ...


def hash_password(password: str) -> str:
    return _HASHER.hash(password)


def is_right(hashed: str, password: str) -> bool:
    try:
        return _HASHER.verify(hashed, password)
    except (argon2.exceptions.VerificationError, argon2.exceptions.InvalidHashError):
        return False
