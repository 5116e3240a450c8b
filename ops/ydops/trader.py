"""Logging in as a trader for the length of one command."""

import asyncio
import getpass
import os
import sys
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import ydapi
from ydops.tables.accounts import load_accounts
from ydproto.errors import SetupError

PASSWORD_VARIABLE = "YD_PASSWORD"

_MAX_LINE = 8192
_IN_DOUBT = "A request may still take effect: see `ydctl orders` before you repeat it."
_T = TypeVar("_T")


class Failed(Exception):
    """The request was refused, or its answer did not come."""


@dataclass(frozen=True)
class Login:
    config: ydapi.Config
    account: str
    password: str = field(repr=False)
    source: str
    """Of the password."""


def find_login(account: str, folder: Path, client: Path | None, from_stdin: bool) -> Login:
    try:
        config = ydapi.Config.load(client or folder / "client.ini")
    except ydapi.ConfigError as error:
        raise SetupError(f"{error}\nTo use another file, give --client.") from None
    # Only beside the client's file: a password must not go to another cluster than its own.
    table = config.folder / "accounts.csv"
    if not from_stdin and (password := os.environ.get(PASSWORD_VARIABLE)):
        source = PASSWORD_VARIABLE
    elif not from_stdin and (password := _listed_password(table, account)):
        source = str(table)
    else:
        password, source = _typed_password(account, from_stdin), "what was typed"
    if not (password and password.isprintable() and account.isprintable()):
        raise SetupError(
            f"Account {account!r} needs a password, and both must be printable UTF-8.\n"
            f"Type it at the prompt, or give it on standard input or in {PASSWORD_VARIABLE}."
        )
    return Login(config, account, password, source)


async def visit(
    login: Login, work: Callable[[ydapi.Client], Awaitable[_T]], timeout: float, whole_day: bool
) -> _T:
    who = login.config, login.account, login.password
    try:
        connecting = ydapi.connect(
            *who, timeout=timeout, replay="restart" if whole_day else "quick"
        )
        async with connecting as client, asyncio.timeout(timeout):
            return await work(client)
    except ydapi.LoginRefused as refusal:
        is_password = refusal.error_no == ydapi.ErrorNo.PASSWORD_ERROR
        hint = f"The password was from {login.source}." if is_password else "Ask the broker."
        raise SetupError(f"{refusal}.\n{hint}") from None
    except ydapi.ConfigError as error:
        raise SetupError(str(error)) from None
    except (ydapi.Rejected, ydapi.ConnectionFailed) as error:
        failure = str(error)
    except ydapi.Error as error:
        failure = f"{error}.\n{_IN_DOUBT}"
    except TimeoutError:
        failure = f"No answer within {timeout:g} s.\n{_IN_DOUBT}"
    raise Failed(failure)


def _listed_password(table: Path, account: str) -> str:
    if not os.access(table, os.R_OK):
        return ""
    try:
        return next((row.password for row in load_accounts(table) if row.id == account), "")
    except SetupError as error:
        print(f"No password was taken from {table}: {error}", file=sys.stderr)
        return ""


def _typed_password(account: str, from_stdin: bool) -> str:
    try:
        if sys.stdin.isatty() and not from_stdin:
            return getpass.getpass(f"The password of {account}: ")
        return sys.stdin.buffer.readline(_MAX_LINE).decode("utf-8-sig").rstrip("\r\n")
    except (UnicodeDecodeError, EOFError):
        return ""
