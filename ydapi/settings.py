"""The client's configuration file, in YD's format: one Key=Value on each line."""

from pathlib import Path
from typing import NamedTuple

from ydapi.errors import ConfigError
from ydproto.text import read_text


class Site(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Settings(NamedTuple):
    recovery_site_count: int
    sites: tuple[Site, ...]


def load(path: Path) -> Settings:
    try:
        values = _parse(read_text(path))
        count = _number(values, "RecoverySiteCount", range(3), default="0")
        sites = tuple(
            Site(
                _text(values, f"TradingServerIP{suffix}"),
                _number(values, f"TradingServerPort{suffix}", range(1, 65536)),
            )
            for suffix in (["", "2"] if count == 2 else [""])
        )
    except OSError as error:
        raise ConfigError(
            f"Cannot read {path}: {error.strerror}. `ydctl init DIR` writes DIR/client.ini."
        ) from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None
    return Settings(count, sites)


def _parse(text: str) -> dict[str, str]:
    values: dict[str, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
        if key and not equals and not key.startswith(("[", ";")):
            raise ValueError(f"line {number} is not Key=Value; correct it, or start it with #")
        values.setdefault(key.lower(), value.strip("\"'"))  # as in YD, the first one counts
    return values


def _text(values: dict[str, str], key: str, default: str = "") -> str:
    if value := values.get(key.lower()) or default:
        return value
    raise ValueError(f"{key} is missing; add a line {key}=...")


def _number(values: dict[str, str], key: str, allowed: range, default: str = "") -> int:
    value = _text(values, key, default)
    if not (value.isdecimal() and len(value) < 10 and int(value) in allowed):
        raise ValueError(f"{key} is {value!r}; make it a number from {allowed[0]} to {allowed[-1]}")
    return int(value)
