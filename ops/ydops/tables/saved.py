"""A file as it was saved: its size, its compression and its encoding."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from ydproto.errors import SetupError

MAX_BYTES = 64 * 2**20

_GZIP = b"\x1f\x8b"
# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_SAVE_AGAIN = "Save it as CSV in UTF-8, or as .xlsx."


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise SetupError(f"{path}: there is no such file. Check the path.") from None
    except IsADirectoryError:
        raise SetupError(f"{path}: this is a folder. Name a file inside it.") from None
    except OSError as error:
        raise SetupError(
            f"{path}: cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None
    check_size(path, len(content))
    return _gunzip(path, content) if content.startswith(_GZIP) else content


def check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise SetupError(
            f"{path}: holds more than {MAX_BYTES // 2**20} MiB, the limit for one table, "
            "packed or unpacked. Split it, or leave out the rows that are not needed."
        )


def _gunzip(path: Path, packed: bytes) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise SetupError(f"{path}: the gzip data is damaged or cut short. Copy it again.") from None
    check_size(path, len(content))
    return content


def read_lines(path: Path, content: bytes) -> list[str]:
    """The text's lines, each ending in a plain newline whatever the file used."""
    # CTP writes NUL for an empty character field, and DOS ends a file with Ctrl-Z.
    text = _decode(path, content).replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    return io.StringIO(text, newline=None).readlines()


def _decode(path: Path, content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            try:
                return content.decode(encoding)
            except UnicodeDecodeError as error:
                line = content[: error.start].decode(encoding, "replace").count("\n") + 1
                raise SetupError(
                    f"{path}, line {line}: the file is marked as {encoding}, "
                    f"but this line is not. {_SAVE_AGAIN}"
                ) from None
    start = content[:4096]
    if _CONTROL.search(start) or start.count(0) * 3 > len(start):
        raise SetupError(
            f"{path}: this is binary data, or UTF-16 without a byte-order mark. {_SAVE_AGAIN}"
        )
    try:
        return content.decode()
    except UnicodeDecodeError as error:
        text = _as_chinese(content)
        if text is None:
            line = len(content[: error.start + 1].splitlines())
            raise SetupError(
                f"{path}, line {line}: the text is neither UTF-8 nor Chinese in GBK. {_SAVE_AGAIN}"
            ) from None
        return text


def _as_chinese(content: bytes) -> str | None:
    try:
        text = content.decode("gb18030")
    except UnicodeDecodeError:
        return None
    # Other code pages often decode too, but into characters that Chinese seldom uses.
    rarities = [_rarity(character) for character in set(text) if not character.isascii()]
    return text if sum(rarities) <= len(rarities) else None


def _rarity(character: str) -> float:
    """Weighted so that text passes with a third outside GB2312, or two thirds in its rare half."""
    if common := character.encode("gb2312", "ignore"):
        return 1.5 if common[0] >= 0xD8 else 0
    return 3 if len(character.encode("gb18030")) == 2 else 0
