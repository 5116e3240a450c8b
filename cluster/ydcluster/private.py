"""Files that only their owner may read, from their first byte on."""

import os
from pathlib import Path

from ydstorage.folder import sync_folder


def opener(path: str, flags: int) -> int:
    """An opener for `open` that creates a file for its owner alone."""
    return os.open(path, flags, 0o600)


def write(path: Path, data: bytes) -> None:
    """Replaces a file so that a reader, or a crash, finds it either whole or as it was."""
    draft = path.with_name(path.name + ".new")
    draft.unlink(missing_ok=True)
    with open(draft, "xb", opener=opener) as file:
        if os.geteuid() == 0:  # or the daemon's user could not read what root has renewed
            owner = (path if path.exists() else path.parent).stat()
            os.fchown(file.fileno(), owner.st_uid, owner.st_gid)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_folder(path.parent)
