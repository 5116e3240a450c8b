"""A FIX seat's [seats.NAME.options]: reading and checking them, and the venue's daily hours."""

import re
import ssl
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta, tzinfo
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec

from ydcluster.config import SeatConfig
from ydproto.errors import SetupError
from ydproto.text import read_text
from ydserver.seats.fix.codec import Fields, Tag, is_text

_Seconds = Annotated[float, msgspec.Meta(ge=0.01, le=3600)]
_OrderType = Literal["limit", "fak", "fok", "market"]
_PLACEHOLDER = re.compile(r"\{(\w*)\}")
_PLACEHOLDERS = ("account", "exchange", "instrument")
_OWN_TAGS = frozenset(Tag) - {Tag.TEXT}


DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


class _Table(msgspec.Struct, forbid_unknown_fields=True):
    pass


class _Hours(_Table):
    start: Any
    end: Any
    timezone: str = "UTC"
    days: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)] = DAYS


class _Tls(_Table):
    ca: str | None = None
    certificate: str | None = None
    key: str | None = None
    server_name: str | None = None


class Tags(_Table):
    """Extra fields to send, such as "77=O". An offset or hedge flag set to None is refused."""

    header: tuple[str, ...] = ()
    logon: tuple[str, ...] = ()
    order: tuple[str, ...] = ()
    cancel: tuple[str, ...] = ()
    status: tuple[str, ...] = ()
    market_data: tuple[str, ...] = ()
    open: tuple[str, ...] = ("77=O",)
    close: tuple[str, ...] = ("77=C",)
    close_today: tuple[str, ...] | None = None
    close_yesterday: tuple[str, ...] | None = None
    speculation: tuple[str, ...] = ()
    arbitrage: tuple[str, ...] | None = None
    hedge: tuple[str, ...] | None = None


class Options(_Table, dict=True):
    """The options as cluster.toml gives them. docs/operators/fix.md describes each."""

    sender_comp_id: str
    target_comp_id: str
    username: str | None = None
    password_file: str | None = None
    heartbeat_interval: Annotated[int, msgspec.Meta(ge=1, le=3600)] = 5
    answer_timeout: _Seconds = 10.0
    send_timeout: _Seconds = 2.0
    snapshot_timeout: _Seconds = 0.5
    retry_interval: _Seconds = 1.0
    probe_interval: _Seconds = 5.0
    status_requests: bool = True
    busts: bool = True
    reset_flag: bool = False
    resets: Annotated[int, msgspec.Meta(ge=0, le=65535)] = 0
    id_prefix: Annotated[str, msgspec.Meta(pattern=r"\A[A-Za-z0-9_-]{0,16}\Z")] = ""
    order_types: frozenset[_OrderType] = frozenset(("limit", "fak", "fok", "market"))
    symbols: dict[str, str] = {}
    only_listed_symbols: bool = False
    accounts: dict[str, str] = {}
    market_data: bool | tuple[str, ...] = True
    tags: Tags = msgspec.field(default_factory=Tags)
    schedule: _Hours | None = None
    tls: _Tls | None = None
    allow_plaintext: bool = False

    def symbol(self, instrument: str) -> str | None:
        """The venue's symbol for an instrument, or None if the seat cannot trade it.

        Spreads have none, because the seat does not read their legs from fills.
        """
        if instrument in self.symbols:
            return None if "&" in instrument else self.symbols[instrument]
        is_taken = instrument in self._listed
        if self.only_listed_symbols or is_taken or "&" in instrument or not is_text(instrument):
            return None
        return instrument

    @cached_property
    def _listed(self) -> frozenset[str]:
        return frozenset(self.symbols.values())


@dataclass(frozen=True)
class Schedule:
    """The venue's daily hours. Sequence numbers restart each time that they begin."""

    start: time
    end: time
    """The closing time, which is on the next day unless it is after `start`."""
    zone: tzinfo
    days: tuple[str, ...] = DAYS
    """The days on which the hours begin."""

    def __str__(self) -> str:
        days = "" if self.days == DAYS else f", starting {' '.join(self.days)}"
        return f"{self.start} to {self.end} {self.zone}{days}"

    def period(self, utc: float) -> int | None:
        """The day on which the present hours began, as an ordinal; None outside them."""
        today = datetime.fromtimestamp(utc, self.zone).date()
        for day in (today, today - timedelta(days=1)):
            last_day = day + timedelta(days=self.end <= self.start)
            start = datetime.combine(day, self.start, self.zone).timestamp()
            end = datetime.combine(last_day, self.end, self.zone).timestamp()
            if start <= utc < end and DAYS[day.weekday()] in self.days:
                return day.toordinal()
        return None


class Settings(msgspec.Struct, frozen=True):
    """A seat's checked options, with the password, schedule and TLS context that they name."""

    seat: str
    options: Options
    password: str | None = None
    schedule: Schedule | None = None
    tls: ssl.SSLContext | None = None

    def period(self, utc: float) -> int | None:
        """The present `Schedule.period`, which is always 0 without a schedule."""
        return self.schedule.period(utc) if self.schedule else 0


def extra_fields(tags: Sequence[str], **values: str) -> Fields:
    """Fields from texts such as "77=O", with placeholders filled in. Empty ones are left out."""
    pairs = (text.split("=", 1) for text in tags)
    filled = ((int(tag), _PLACEHOLDER.sub(lambda m: values[m[1]], text)) for tag, text in pairs)
    return [(tag, value) for tag, value in filled if value]


def read(config: SeatConfig) -> Settings:
    """Reads and checks a seat's options. Raises SetupError."""
    try:
        options = msgspec.convert(dict(config.options), Options)
        _check_names(options)
        _check_tags(options.tags)
        password = options.password_file and _password(config.folder / options.password_file)
        schedule = _schedule(options.schedule) if options.schedule else None
        tls = _tls(options.tls, config.folder) if options.tls else None
        if not (tls or options.allow_plaintext or config.address.is_loopback):
            raise ValueError(
                f"orders would go to {config.address} without TLS; "
                "add the table tls, or accept that with allow_plaintext = true"
            )
    except ValueError as error:
        cause = (
            str(error).replace("`$.", "`").replace("Object ", "it ").replace(" field `", " key `")
        )
        raise SetupError(
            f"seats.{config.name}.options: {cause}.\n"
            "Correct it; docs/operators/fix.md lists every option."
        ) from None
    return Settings(config.name, options, password or None, schedule, tls)


def _check_names(options: Options) -> None:
    names = {
        "sender_comp_id": [options.sender_comp_id],
        "target_comp_id": [options.target_comp_id],
        "username": [] if options.username is None else [options.username],
        "symbols": list(options.symbols.values()),
        "accounts": list(options.accounts.values()),
    }
    for key, values in names.items():
        for value in values:
            if not is_text(value):
                raise ValueError(f"{key} has {value!r}, which is empty or not plain text")
    for symbol, times in Counter(options.symbols.values()).items():
        if times > 1:
            raise ValueError(f"symbols gives {symbol!r} to {times} instruments")


def _check_tags(tags: Tags) -> None:
    for key, texts in msgspec.structs.asdict(tags).items():
        known = () if key in ("header", "logon", "market_data") else _PLACEHOLDERS
        for text in texts or ():
            if not (re.fullmatch(r"[1-9][0-9]{0,8}=.+", text) and is_text(text)):
                raise ValueError(f'tags.{key} has {text!r}, not a tag and a value such as "77=O"')
            if int(text.partition("=")[0]) in _OWN_TAGS:
                raise ValueError(f"tags.{key} has {text!r}, but the seat sets that tag itself")
            for name in _PLACEHOLDER.findall(text):
                if name not in known:
                    raise ValueError(f"tags.{key} has {{{name}}}, which stands for nothing there")


def _password(path: Path) -> str:
    try:
        password = read_text(path).strip()
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if not is_text(password):
        raise ValueError(f"{path} must hold the password on one line")
    return password


def _schedule(hours: _Hours) -> Schedule:
    try:
        zone = ZoneInfo(hours.timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f'schedule.timezone is {hours.timezone!r}, not a zone such as "Asia/Shanghai"'
        ) from None
    days = tuple(day.capitalize() for day in hours.days)
    if unknown := [day for day in days if day not in DAYS]:
        raise ValueError(f"schedule.days has {unknown[0]!r}, not one of {', '.join(DAYS)}")
    return Schedule(_time(hours.start, "start"), _time(hours.end, "end"), zone, days)


def _time(value: object, key: str) -> time:
    if match := re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-5][0-9]))?", str(value)):
        hour, minute, second = map(int, match.groups("0"))
        return time(hour, minute, second)
    raise ValueError(f'schedule.{key} is {value!r}, not a time such as "08:45"')


def _tls(tls: _Tls, folder: Path) -> ssl.SSLContext:
    if tls.key and not tls.certificate:
        raise ValueError("tls.key needs tls.certificate")
    reading = tls.ca
    try:
        context = ssl.create_default_context(cafile=folder / tls.ca if tls.ca else None)
        if tls.certificate:
            reading = f"{tls.certificate} with its key"
            key = folder / tls.key if tls.key else None
            context.load_cert_chain(folder / tls.certificate, key, password="")  # never prompt
    except OSError as error:
        raise ValueError(f"tls cannot use {reading}: {error.strerror}") from None
    return context
