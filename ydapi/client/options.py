"""Checks of what a program gives to `connect`."""

import math
import re
from typing import Literal, cast, get_args

from ydapi.errors import LoginRefused
from ydapi.protocol.state import LoginOptions
from ydproto.errors import ErrorNo

Replay = Literal["restart", "resume", "quick"]

_MAX_TEXT = 1024
_SURROGATE = re.compile("[\ud800-\udfff]")  # what os.environ makes of bytes that are not UTF-8


def check_seconds(name: str, seconds: object, most: float = math.inf) -> None:
    is_number = isinstance(seconds, int | float) and not isinstance(seconds, bool)
    if seconds is not None and not (is_number and 0 <= cast(float, seconds) <= most):
        limit = f" to {most}" if most < math.inf else ""
        raise ValueError(f"{name} is {seconds!r}; make it a number of seconds from 0{limit}")


def grace_ms(seconds: float | None) -> int | None:
    check_seconds("cancel_on_disconnect", seconds, 86_400)
    return None if seconds is None else round(seconds * 1000)


def check_login(account: str, password: str, replay: str, wishes: LoginOptions) -> None:
    if replay not in get_args(Replay):
        raise ValueError(f'replay is {replay!r}; make it "restart", "resume" or "quick"')
    for name, text, error in (
        ("account", account, ErrorNo.INVALID_USERNAME),
        ("password", password, ErrorNo.PASSWORD_ERROR),
        ("app_id", wishes.app_id, ErrorNo.INVALID_CLIENT_APP),
        ("auth_code", wishes.auth_code, ErrorNo.INVALID_CLIENT_APP),
    ):
        if not isinstance(text, str):
            raise TypeError(f"{name} is of type {type(text).__name__}; make it a str")
        if len(text) > _MAX_TEXT or _SURROGATE.search(text):
            raise LoginRefused("cannot log in", error)
