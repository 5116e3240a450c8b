"""What `ydctl doctor` reports."""

import time
from typing import Literal

import msgspec

from ydproto.errors import SetupError

RENEW_DAYS = 30


class Finding(msgspec.Struct):
    verdict: Literal["ok", "warn", "fail"]
    check: str
    found: str
    advice: str = ""


def failure(check: str, error: SetupError) -> Finding:
    found, _, advice = str(error).partition("\n")
    return Finding("fail", check, found.rstrip("."), advice)


def expiry(whose: str, ends: float, advice: str) -> Finding:
    days = (ends - time.time()) // 86400
    found = f"{whose} lasts {days:.0f} more days"
    if days < RENEW_DAYS:
        return Finding("warn", "certificates", found, advice)
    return Finding("ok", "certificates", found)
