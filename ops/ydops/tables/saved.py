"""A file as it was saved: its size, its compression and its encoding."""

import gzip
import io
import re
import zlib
from pathlib import Path

from ydproto.errors import SetupError
from ydproto.text import Decoded, NotText, decode

MAX_BYTES = 64 * 2**20
MAX_LINES = 1_100_000
"""A line costs far more memory than its bytes. A spreadsheet has at most 1,048,576."""
MAX_LINE_LENGTH = 250_000

SPLIT_IT = "Split it, or leave out the rows that are not needed."

_LINE = re.compile(r".*\n|.+")
_GZIP = b"\x1f\x8b"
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
            f"packed or unpacked. {SPLIT_IT}"
        )


def _gunzip(path: Path, packed: bytes) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise SetupError(f"{path}: the gzip data is damaged or cut short. Copy it again.") from None
    check_size(path, len(content))
    return content


def as_text(path: Path, content: bytes) -> Decoded:
    try:
        text, guess = decode(content)
    except NotText as cause:
        where = f"{path}, line {cause.line}" if cause.line else path
        raise SetupError(f"{where}: {cause}. {_SAVE_AGAIN}") from None
    return Decoded(text.replace("\0", ""), guess)  # CTP writes NUL for an empty character field


def as_lines(path: Path, text: str) -> list[str]:
    """Each with its newline."""
    if text.count("\n") > MAX_LINES:
        raise SetupError(f"{path}: has more than {MAX_LINES:,} lines. {SPLIT_IT}")
    lines = _LINE.findall(text)
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE_LENGTH:
            raise SetupError(
                f"{path}, line {number}: the line is far too long, at over {MAX_LINE_LENGTH:,} "
                "characters. Give each row a line of its own."
            )
    return lines
