"""`ydctl certs`: new certificates, and a new authority in three steps that stop nothing.

Everyone trusts the new authority; then everyone shows its certificates; then the old one goes.
While there are two, a step is refused until every host has had the one before.
"""

import asyncio
from collections.abc import Callable
from pathlib import Path

from cryptography import x509

from ydcluster import private
from ydcluster.config import Config, certificates, tls
from ydops.deploy import asking, bundles
from ydops.deploy.authority import FIRST_OPERATOR, Authority, write_public
from ydproto.errors import SetupError
from ydproto.generated.host_pb2 import Inspection

_TAKEN_UP = "Running daemons take it up by themselves."


async def renew(config: Config, days: int, unchecked: bool) -> str:
    signer = Authority.load(config)
    trusted = _read(config.tls.folder / tls.CA_FILE)
    if signer.certificate not in trusted:
        raise SetupError(
            f"The ca.key and ca.pem in {config.tls.folder} do not belong together.\n"
            "Restore them from your copy, or run ydctl certs new-ca."
        )
    if len(trusted) > 1 and not unchecked:
        await _require_of_all(
            config,
            lambda said: signer.certificate in certificates.read(said.authorities),
            "does not trust the new authority yet",
            f"Copy {config.tls.folder / tls.CA_FILE} to it first",
        )
    files = {name: signer.for_node(host, days) for name, host in config.hosts.items()}
    files[tls.OPERATOR] = signer.for_operator(_own_name(config), days)
    for name, content in files.items():
        private.write(tls.file_of(config, name), content)
    made = ", ".join(tls.file_of(config, name).name for name in files)
    return (
        f"{config.tls.folder} has a new {made}, for {days} days.\n"
        f"Move each node's file to the same folder on its host, if that is elsewhere. {_TAKEN_UP}"
    )


def new_authority(config: Config) -> str:
    """It does not need the old key, which may be why it is wanted."""
    if not tls.file_of(config, tls.OPERATOR).exists():
        raise SetupError(
            f"{config.path.parent} is not an operator's bundle.\n"
            "Run this there: the key that signs certificates does not belong on a host."
        )
    path = config.tls.folder / tls.CA_FILE
    Authority.new(config.cluster).save(config, b"".join(map(certificates.write, _read(path))))
    return (
        f"{path} now holds the new authority and the old.\n"
        f"Copy it to every host, operator, client and Prometheus. {_TAKEN_UP}\n"
        "Then: ydctl certs renew"
    )


async def drop_old_authority(config: Config, unchecked: bool) -> str:
    signer, path = Authority.load(config), config.tls.folder / tls.CA_FILE
    if _read(path) == [signer.certificate]:
        raise SetupError(f"{path} holds no old authority.\nThis follows ydctl certs new-ca.")
    if not certificates.is_signed_by(
        _read(tls.file_of(config, tls.OPERATOR))[0], signer.certificate
    ):
        raise SetupError("The certificates are still the old ones.\nFirst: ydctl certs renew")
    if not unchecked:
        await _require_of_all(
            config,
            lambda said: certificates.is_signed_by(
                certificates.read(said.certificate)[0], signer.certificate
            ),
            "still shows a certificate of the old authority",
            "Give it its file from ydctl certs renew first",
        )
    write_public(path, signer.public)
    return f"{path} now holds the new authority alone.\nCopy it to all who had the last one."


def operator_bundle(config: Config, name: str, folder: Path, days: int) -> str:
    bundles.write(config, folder, tls.OPERATOR, Authority.load(config).for_operator(name, days))
    return f"Give {folder} to {name}, who runs: ydctl -c {folder / 'cluster.toml'} status"


def host_bundle(config: Config, node: str, folder: Path, days: int) -> str:
    bundles.write(config, folder, node, Authority.load(config).for_node(config.host(node), days))
    return (
        f"Move {folder} to the host of {node}. It has no data yet: run ydctl rebuild {node} "
        "there,\nunless ydctl regrow has made a data folder for it."
    )


async def _require_of_all(
    config: Config, is_ready: Callable[[Inspection], bool], fault: str, advice: str
) -> None:
    if not config.tls.grpc:
        raise SetupError("With tls.grpc off, the hosts cannot be asked.\nAdd --unchecked.")
    answers = await asyncio.gather(
        *(asking.on_any_path(config, host, asking.inspect) for host in config.hosts.values())
    )
    for name, answer in zip(config.hosts, answers, strict=True):
        if isinstance(answer, asking.NoAnswer):
            raise SetupError(
                f"Nothing was changed: {name} cannot be asked, as {answer.why}.\n"
                "Start it, or add --unchecked if you know that it has the latest files."
            )
        if not is_ready(answer.said):
            raise SetupError(f"Nothing was changed: {name} {fault}.\n{advice}.")


def _own_name(config: Config) -> str:
    path = tls.file_of(config, tls.OPERATOR)
    return certificates.holder(_read(path)[0]).name if path.exists() else FIRST_OPERATOR


def _read(path: Path) -> list[x509.Certificate]:
    try:
        return certificates.read(tls.read_file(path))
    except ValueError as error:
        raise SetupError(f"Cannot use {path}: {error}.\nRestore it from your copy.") from None
