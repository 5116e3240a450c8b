"""Reading a settings file as people save it."""

import codecs
from pathlib import Path

MAX_SETTINGS_BYTES = 1024 * 1024


def read_text(path: Path) -> str:
    """Raises OSError, or ValueError with the cause and the next step."""
    with path.open("rb") as file:
        data = file.read(MAX_SETTINGS_BYTES + 1)
    if len(data) > MAX_SETTINGS_BYTES:
        raise ValueError("it is over 1 MiB, so it is not a settings file")
    marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ["utf-16"] if marked else ["utf-8-sig", "gb18030"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise ValueError("it is not text in UTF-8, UTF-16 or GBK; save it as UTF-8")
