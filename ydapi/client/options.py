"""Checks of what a program gives to `connect`."""

from typing import Literal, get_args

from ydapi.conversation import Wishes
from ydapi.errors import LoginRefused
from ydproto.errors import ErrorNo

Replay = Literal["restart", "resume", "quick"]

_MAX_TEXT = 1024


def grace_ms(seconds: float | None) -> int | None:
    if seconds is None:
        return None
    if isinstance(seconds, bool) or not 0 <= seconds <= 86_400:
        raise ValueError("make cancel_on_disconnect None, or a number of seconds from 0 to 86400")
    return round(seconds * 1000)


def check_login(account: str, password: str, replay: str, wishes: Wishes) -> None:
    if replay not in get_args(Replay):
        raise ValueError(f'replay is {replay!r}; make it "restart", "resume" or "quick"')
    for text, error in (
        (account, ErrorNo.INVALID_USERNAME),
        (password, ErrorNo.PASSWORD_ERROR),
        (wishes.app_id + wishes.auth_code, ErrorNo.INVALID_CLIENT_APP),
    ):
        if len(text) > _MAX_TEXT:
            raise LoginRefused("cannot log in", error)
