"""The binary interface of each version of CTP: its function tables and its struct layouts."""

import re
import struct
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

Fields = dict[str, Any]
"""A struct's values by CTP's field names. Text and single characters are `str`."""

_LETTERS = {"6.7.13": "c", "6.7.11": "b", "6.3.15": "a"}
VERSIONS = tuple(_LETTERS)
LIBRARIES = {"trader": "libthosttraderapi_se.so", "md": "libthostmduserapi_se.so"}


def gbk(text: str, limit: int) -> bytes:
    """The text in GBK, cut between two characters to at most `limit` bytes."""
    if text.isascii():
        return text.encode()[:limit]
    return text.encode("gbk", "replace")[:limit].decode("gbk", "ignore").encode("gbk")


def text_of(raw: bytes) -> str:
    """The text of a C string in GBK."""
    return raw.partition(b"\0")[0].decode("gbk", "replace")


class Layout:
    """One struct of one version."""

    def __init__(self, name: str, types: dict[str, str], other_names: set[str]) -> None:
        self.name, self.types = name, types
        self._other_names = other_names
        codes = ["1s" if it == "c" else f"{it}s" if it.isdigit() else it for it in types.values()]
        # C pads a struct to the alignment of its widest number.
        widest = next((f"0{it}" for it in "dih" if it in codes), "")
        self._struct = struct.Struct("".join(codes) + widest)
        self.size = self._struct.size
        self._zeros = self._struct.unpack(bytes(self.size))
        # Each field's position, and how many bytes of text it holds: 0 for a number.
        self._places = {
            field: (position, 1 if kind == "c" else int(kind) - 1 if kind.isdigit() else 0)
            for position, (field, kind) in enumerate(types.items())
        }

    def pack(self, fields: Mapping[str, Any]) -> bytes:
        """The struct's bytes. Fields left out are zero, and those of other versions are dropped."""
        values = list(self._zeros)
        for field, value in fields.items():
            if place := self._places.get(field):
                position, limit = place
                if limit:
                    value = gbk(value, limit) if isinstance(value, str) else value[:limit]
                values[position] = value
            elif field not in self._other_names:
                raise KeyError(f"no version of CTP has the field {field} in {self.name}")
        return self._struct.pack(*values)

    def unpack(self, raw: bytes) -> Fields:
        """The struct's fields. No bytes, which stand for a null pointer, give zeros."""
        values = self._struct.unpack(raw) if raw else self._zeros
        return {
            field: text_of(value) if isinstance(value, bytes) else value
            for field, value in zip(self.types, values, strict=True)
            if not field.startswith("reserve")
        }


class Function(NamedTuple):
    name: str
    slot: int
    layout: Layout | None
    """None if it takes no struct, or one that we neither read nor write."""


class Abi:
    """One library of one version."""

    def __init__(self, version: str, library: str) -> None:
        self.version, self.library = version, library
        self.layouts = {
            name: Layout(name, types, _names(words))
            for name, words in _entries("structs.txt").items()
            if (types := self._select(words))
        }
        tables = _entries("functions.txt")
        self.calls = list(self._functions(tables[f"{library}.calls"]).values())
        self.callbacks = self._functions(tables[f"{library}.callbacks"])
        self.callbacks_of_any_version = _names(tables[f"{library}.callbacks"])

    def has(self, name: str) -> bool:
        """True if this version has the call or callback."""
        return name in self.callbacks or any(call.name == name for call in self.calls)

    def _select(self, words: list["_Word"]) -> dict[str, str]:
        letter = _LETTERS[self.version]
        return {it.name: it.type for it in words if not it.versions or letter in it.versions}

    def _functions(self, words: list["_Word"]) -> dict[str, Function]:
        return {
            name: Function(name, slot, self.layouts[layout] if layout else None)
            for slot, (name, layout) in enumerate(self._select(words).items())
        }


class _Word(NamedTuple):
    name: str
    type: str
    versions: str


def _names(words: list[_Word]) -> set[str]:
    return {word.name for word in words}


@cache
def _entries(file: str) -> dict[str, list[_Word]]:
    """A data file's entries. Each starts a line with its name, and goes on in indented lines."""
    text = files(__name__).joinpath(file).read_text(encoding="ascii")
    return {
        name: [_Word(*it) for it in re.findall(r"(\w+):?(\w*)@?(\w*)", words)]
        for name, words in re.findall(r"^(\w\S*)(.*(?:\n .*)*)", text, re.MULTILINE)
    }
