"""Text as people save it: the one decoder behind every table and settings file."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

MAX_SETTINGS_BYTES = 1024 * 1024

# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_WIDE = ["utf_16_le", "utf_16_be"]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp950", "cp932", "cp949", "gb18030"]
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")
_SAMPLE = 4096


class Decoded(NamedTuple):
    text: str
    """Every line ends in a plain newline, whatever the file used."""
    guess: str | None = None
    """The code page, if it is only a guess: then nothing but ASCII can be relied on."""


class NotText(ValueError):
    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def read_text(path: Path) -> str:
    """A settings file. Raises OSError, or ValueError with the cause and the next step."""
    with path.open("rb") as file:
        data = file.read(MAX_SETTINGS_BYTES + 1)
    if len(data) > MAX_SETTINGS_BYTES:
        raise ValueError("it is over 1 MiB, so it is not a settings file")
    advice = "it is not text in UTF-8, UTF-16 or GBK; save it as UTF-8"
    try:
        text, guess = decode(data)
    except NotText:
        raise ValueError(advice) from None
    if "\0" in text:
        raise ValueError(advice)
    for number, line in enumerate(text.split("\n"), 1):
        if guess and not line.isascii() and not line.lstrip().startswith(("#", ";")):
            raise ValueError(f"line {number}: {advice}")
    return text


def decode(data: bytes) -> Decoded:
    text, guess = _decode(data)
    if _CONTROL.search(text, 0, _SAMPLE):
        raise NotText("this is binary data")
    # Joined files repeat the mark, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return Decoded(text.replace("\r\n", "\n").replace("\r", "\n"), guess)


def _decode(data: bytes) -> Decoded:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            try:
                return Decoded(data.decode(encoding))
            except UnicodeDecodeError as error:
                line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
                cause = f"the file is marked as {encoding}, but this line is not"
                raise NotText(cause, line) from None
    start = data[:_SAMPLE]
    if start.count(0) * 4 > len(start):
        if wide := _guess(data, _WIDE):
            return Decoded(wide.text)
        raise NotText("this is binary data")
    try:
        return Decoded(data.decode())
    except UnicodeDecodeError as error:
        if decoded := _as_chinese(data) or _guess(data, _CODE_PAGES):
            return decoded
        if _CONTROL.search(start.decode("latin-1")):
            raise NotText("this is binary data") from None
        before = data[: error.start]
        line = before.count(b"\n") + before.count(b"\r") - before.count(b"\r\n") + 1
        raise NotText("the text is neither UTF-8 nor Chinese in GBK", line) from None


def _guess(data: bytes, encodings: list[str]) -> Decoded | None:
    from charset_normalizer import from_bytes

    best = from_bytes(data, cp_isolation=encodings).best()
    return None if best is None else Decoded(str(best), best.encoding)


def _as_chinese(data: bytes) -> Decoded | None:
    try:
        text = data.decode("gb18030")
    except UnicodeDecodeError:
        return None
    # Other code pages often decode too, but into characters that Chinese seldom uses.
    rarities = [_rarity(character) for character in set(text) if not character.isascii()]
    return Decoded(text) if sum(rarities) <= len(rarities) else None


def _rarity(character: str) -> float:
    """Weighted so that text passes with a third outside GB2312, or two thirds in its rare half."""
    if common := character.encode("gb2312", "ignore"):
        return 1.5 if common[0] >= 0xD8 else 0
    return 3 if len(character.encode("gb18030")) == 2 else 0
