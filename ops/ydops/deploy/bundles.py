"""A bundle is a folder for one host or person, and holds nobody else's secrets."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from ydcluster import private
from ydcluster.config import Config, tls
from ydops.deploy import authority
from ydproto.errors import SetupError

OPERATOR, CLIENTS, EXCHANGE = "operator", "clients", "exchange"


def tick_files(ticks: Sequence[Path]) -> list[str]:
    """Where they go in the exchange's bundle. Two may have had one name."""
    return [f"ticks/{number}-{path.name}" for number, path in enumerate(ticks, 1)]


def split(whole: Config, ticks: Sequence[Path]) -> None:
    """Moves the others' parts out of a whole cluster. What stays is the operator's bundle."""
    home = whole.path.parent
    for name, host in whole.hosts.items():
        own = tls.file_of(whole, name)
        write(whole, home.with_name(name), name, own.read_bytes())
        own.unlink()
        _move(whole, host.data, name)
    (home / "data").rmdir()

    _move(whole, whole.exchange.folder, EXCHANGE)
    private.write(home.with_name(EXCHANGE) / "cluster.toml", whole.path.read_bytes())
    for source, name in zip(ticks, tick_files(ticks), strict=True):
        copy = home.with_name(EXCHANGE) / name
        copy.parent.mkdir(exist_ok=True)
        shutil.copyfile(source, copy)

    _move(whole, home / "client.ini", CLIENTS)
    shutil.copy(whole.tls.folder / tls.CA_FILE, home.with_name(CLIENTS))
    home.chmod(0o700)


def _move(whole: Config, path: Path, bundle: str) -> None:
    home = whole.path.parent
    target = home.with_name(bundle) / path.relative_to(home)
    target.parent.mkdir(parents=True, exist_ok=True)
    path.rename(target)


def write(config: Config, folder: Path, name: str, certificate: bytes) -> None:
    """A new bundle with cluster.toml, the authorities, and that certificate under that name."""
    if os.path.lexists(folder):
        raise SetupError(f"{folder} already exists, and is left as it is.\nName a new folder.")
    inside = Path(os.path.relpath(config.tls.folder, config.path.parent))
    if ".." in inside.parts:
        inside = Path("tls")  # for the operator to put where tls.folder says
    trusted = tls.read_file(config.tls.folder / tls.CA_FILE)
    try:
        folder.mkdir(mode=0o700, parents=True)
        (folder / inside).mkdir(parents=True, exist_ok=True)
        private.write(folder / "cluster.toml", config.path.read_bytes())
        authority.write_public(folder / inside / tls.CA_FILE, trusted)
        private.write(folder / inside / f"{name}.pem", certificate)
    except OSError as error:
        shutil.rmtree(folder, ignore_errors=True)
        raise SetupError(
            f"Cannot write in {folder}: {error.strerror}.\nChoose another folder."
        ) from None
