"""`ydctl rebuild`, `backup`, `restore`, `force-primary` and `regrow`. None deletes anything."""

import os
import re
import secrets
import shutil
import socket
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from itertools import chain, count, islice, takewhile
from pathlib import Path
from typing import BinaryIO

import msgspec

from ydcluster import config as configuration
from ydcluster import private
from ydcluster.config import Config, Host, tls
from ydcluster.consensus.peer import ARBITER_NAME
from ydops.cluster.copies import committed_batches, has_copy, open_copy, wait_for_copy
from ydops.cluster.remote_flow import RemoteFlow
from ydproto.errors import SetupError
from ydproto.framing import LENGTH, frame
from ydproto.generated.flow_pb2 import PrimaryForced, Record, Records
from ydproto.text import read_text
from ydserver.trading.formats import orders_in, records_of
from ydserver.trading.orders import MAX_ORDERS
from ydstorage import repair
from ydstorage.batch import MAX_PAYLOAD, Batch, Damaged, Point, seal, unseal
from ydstorage.folder import Identity, lock, sync_folder
from ydstorage.store import Store, Stored

BACKUP_FORMAT = 1

_MAGIC = b"YD flow backup\n"
_FILES = ("identity.json", "data.mdb", "lock.mdb", *repair.NOTES)

EPOCH_GAP = 1000

_CLUSTER_LINE = re.compile(r"^[ \t]*cluster[ \t]*=.*$", re.MULTILINE)
_ALONE_LINE = re.compile(r"^[ \t]*alone[ \t]*=.*\n", re.MULTILINE)


class _Header(msgspec.Struct):
    format: int
    cluster: str = ""
    promised: int = 0


def rebuild(config: Config, name: str) -> str:
    host = config.host(name)
    if len(config.hosts) == 1:
        raise SetupError(
            f"A cluster of one has no peer to copy from.\nUse: ydctl restore {name} FILE"
        )
    with stopped(host):
        kept = replace_folder(host.data, host.identity, [], Stored(forgetful=True))
    return f"{host.data} is new and empty. {kept}{_next_step(host)}"


def backup(config: Config, name: str | None, path: Path) -> int:
    """Writes a backup, and returns its number of records.

    The file contains password hashes, so only its owner may read it.
    """
    if os.path.lexists(path):
        raise SetupError(f"{path} already exists, and backup overwrites nothing.\nName another.")
    if not has_copy(config, name):
        remote = RemoteFlow(config, name)
        batches = remote.batches()
        first = list(islice(batches, 1))  # so that the hosts have said what they promised
        return _write_backup(path, config.cluster, remote.promised, chain(first, batches))
    if name is None:
        wait_for_copy(config)
    with open_copy(config, name) as store:
        marks = store.marks()
        if marks.forgetful:
            raise SetupError(f"{store.folder} is still being rebuilt.\nUse another --node.")
        return _write_backup(path, config.cluster, marks.promised, committed_batches(store))


def _write_backup(path: Path, cluster: str, promised: int, batches: Iterable[Batch]) -> int:
    draft, records = path.with_name(path.name + ".part"), 0
    try:
        with open(draft, "wb", opener=private.opener) as file:
            file.write(_MAGIC)
            _write_frame(file, seal(msgspec.json.encode(_Header(BACKUP_FORMAT, cluster, promised))))
            # A log may hold no epoch above its promise, and one can begin during the backup.
            for batch in takewhile(lambda batch: batch.epoch <= promised, batches):
                _write_frame(file, batch.data)
                records = batch.last
            _write_frame(file, b"")  # the end, so that a file cut short is noticed
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise SetupError(f"Cannot write {path}: {error.strerror}.\nName another.") from None
    finally:
        if os.path.isfile(draft):
            draft.unlink()
    return records


def restore(config: Config, name: str, path: Path) -> str:
    host, alone = config.host(name), len(config.hosts) == 1
    try:
        with stopped(host), path.open("rb") as file:
            header = _read_header(file, path, config)
            start = file.tell()
            # Each record is read, so that a later release's backup replaces nothing.
            records = sum(1 for batch in _read_batches(file) for _ in records_of(batch))
            file.seek(start)
            marks = Stored(header.promised, records, forgetful=not alone)
            batches = _read_batches(file)
            if alone:
                marks.promised += EPOCH_GAP
                batches = with_gap_record(batches, marks.promised, name)
            kept = replace_folder(host.data, host.identity, batches, marks)
    except OSError as error:
        raise SetupError(f"Cannot read {path}: {error.strerror}.\nCheck the path.") from None
    except Damaged as error:
        raise SetupError(f"{path} is damaged: {error}.\nUse another backup.") from None
    return f"{host.data} now holds {records:,} records. {kept}{_next_step(host)}"


def with_gap_record(batches: Iterable[Batch], epoch: int, name: str) -> Iterator[Batch]:
    """Yields a log that may lack its end, and then a record that skips what the end used.

    The missing records may have used epochs and local IDs, and the exchange will remember them.
    """
    last_seq = last_local_id = 0
    for batch in batches:
        yield batch
        last_seq = batch.last
        for _, record in records_of(batch):
            if record.HasField("day_part") and record.day_part.part + 1 == record.day_part.parts:
                last_local_id = 0  # a new day has opened
            used = (entered.local_id for entered in orders_in(record))
            skipped = record.primary_forced.last_local_id, record.local_ids_skipped.last_local_id
            last_local_id = max(last_local_id, *skipped, *used)
    forced = PrimaryForced(
        node=name, wall_time=time.time_ns() // 1_000_000, last_local_id=last_local_id + MAX_ORDERS
    )
    payload = Records(records=[Record(primary_forced=forced)]).SerializeToString()
    yield Batch.of(epoch, last_seq + 1, 1, payload)


@contextmanager
def stopped(host: Host) -> Iterator[None]:
    """Checks that the node is stopped, and keeps it from starting meanwhile."""
    # A guard holds no lock, and runs on between two ydServers.
    with suppress(OSError), socket.create_connection(host.peer[0], timeout=1):
        raise SetupError(f"Node {host.name} is running, at {host.peer[0]}.\nStop it first.")
    with lock(host.data) if host.data.is_dir() else nullcontext():
        yield


def replace_folder(
    folder: Path, identity: Identity, batches: Iterable[Batch], marks: Stored
) -> str:
    """Gives a data folder new contents, and returns a sentence on where the old ones are.

    They stay inside it, as the folder may be a mount point.
    """
    fresh = folder / "fresh"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        shutil.rmtree(fresh, ignore_errors=True)
        Store.create(fresh, identity, batches, marks)
        # With no identity the folder is blank, and never starts: it goes first and comes last.
        old = [folder / name for name in _FILES if (folder / name).exists()]
        kept = next(p for n in count(1) if not (p := folder / f"old-{n}").exists())
        for path in old:
            kept.mkdir(exist_ok=True)
            path.replace(kept / path.name)
        for name in ("data.mdb", "identity.json"):
            sync_folder(folder)
            (fresh / name).replace(folder / name)
        sync_folder(folder)
    except OSError as error:
        raise SetupError(
            f"Cannot write in {folder}: {error.strerror}.\nCheck its free space, owner and mode."
        ) from None
    finally:
        shutil.rmtree(fresh, ignore_errors=True)
    return f"What it held is in {kept}. " if old else ""


def _next_step(host: Host) -> str:
    if host.identity.hosts == 1:
        return f"Whatever came after the backup is lost. Start {host.name}, then run ydctl verify."
    return f"Start {host.name}: it counts again once it has caught up with both other hosts."


def _write_frame(file: BinaryIO, data: bytes) -> None:
    file.write(frame(data))


def _read_frame(file: BinaryIO) -> bytes:
    prefix = file.read(LENGTH.size)
    length = int.from_bytes(prefix, "little")
    data = file.read(min(length, 2 * MAX_PAYLOAD))
    if len(prefix) < LENGTH.size or len(data) < length:
        raise Damaged("it is cut short")
    return data


def _read_header(file: BinaryIO, path: Path, config: Config) -> _Header:
    if file.read(len(_MAGIC)) != _MAGIC:
        raise SetupError(f"{path} is not a backup.\nGive a file that ydctl backup wrote.")
    header = msgspec.json.decode(unseal(_read_frame(file), "its header"), type=_Header)
    if header.format > BACKUP_FORMAT:
        raise SetupError(
            f"{path} has backup format {header.format}, and this release reads up to "
            f"{BACKUP_FORMAT}.\nRun the release that wrote it, or a later one."
        )
    if header.cluster != config.cluster:
        raise SetupError(
            f"{path} is a backup of cluster {header.cluster}, but {config.path} describes "
            f"{config.cluster}.\nGive one of this cluster's backups."
        )
    return header


def _read_batches(file: BinaryIO) -> Iterator[Batch]:
    last = 0
    while data := _read_frame(file):
        batch = Batch.parse(data)
        if batch.first != last + 1:
            raise Damaged(f"the batch after record {last} does not follow on")
        last = batch.last
        yield batch
    if file.read(1):
        raise Damaged("it goes on after its end")


def warning(config: Config, name: str, source: str) -> str:
    """Describes what force-primary may lose. Raises SetupError if it cannot be done at all."""
    with _all_stopped(config, name), open_copy(config, source) as store:
        stored = store.check()
    last = max(stored.epochs, default=Point(0, 0))
    if config.tls.grpc:
        tls.load(tls.file_of(config, name))  # or it could not start afterwards
    if not last.epoch:
        raise SetupError(
            f"{store.folder} holds no trading.\nUse --from another node, or restore a backup first."
        )
    better = "".join(
        f"BUT the log of {other} is here too, and is later: consider --from {other}.\n"
        for other in config.hosts
        if _last_point(config, other) > last
    )
    return (
        f"{name} will trade alone, from the log of {source}: {last.seq:,} records, the last in "
        f"epoch {last.epoch}.\n{better}"
        "Whatever the other two hosts committed after that is LOST. Orders and trades in it stand\n"
        "at the exchange, but are booked as external or not at all, and clients that were told of\n"
        "them get ServerRestarted. Compare with ydctl verify afterwards.\n"
        "The cluster gets a new identity, which the old hosts cannot join. Wipe them, or shut\n"
        "them out of the exchange, before they run again."
    )


def _last_point(config: Config, name: str) -> Point:
    with suppress(SetupError, Damaged), open_copy(config, name) as store:
        return max(store.check().epochs, default=Point(0, 0))
    return Point(0, 0)


def force_primary(config: Config, name: str, source: str) -> str:
    """Makes the node a new cluster of one, with the log of `source`."""
    host, cluster = config.host(name), secrets.token_hex(6)
    text = _CLUSTER_LINE.sub(f'cluster = "{cluster}"\nalone = "{name}"', read_text(config.path), 1)
    if cluster not in text:
        raise SetupError(f'{config.path} has no plain line cluster = "...".\nWrite it that way.')
    with _all_stopped(config, name), open_copy(config, source) as store:
        old = store.marks()
        marks = Stored(old.promised + EPOCH_GAP, old.committed)
        batches = with_gap_record(store.scan(), marks.promised, name)
        kept = replace_folder(host.data, Identity(cluster, name, 1), batches, marks)
        private.write(config.path, text.encode())
    return (
        f"{name} is now cluster {cluster}, alone. {kept}\n"
        f"Start it: ydguard -c {config.path} --node {name}\n"
        "When there are three hosts again, stop it and run ydctl regrow."
    )


def regrow(config: Config) -> str:
    """Copies the one node's log for three hosts. All start alike, so nothing can be lost."""
    text, edits = _ALONE_LINE.subn("", read_text(config.path), 1)
    if not edits:
        raise SetupError(f"{config.path} has no line alone = ...\nregrow follows force-primary.")
    (survivor,) = config.hosts.values()
    grown = configuration.parse(config.path, text)
    others = [host for host in grown.hosts.values() if host.name != survivor.name]
    with _all_stopped(grown, survivor.name), open_copy(config, survivor.name) as store:
        marks = store.marks()
        for host in (*others, grown.hosts[survivor.name]):
            replace_folder(host.data, host.identity, store.scan(), marks)
        private.write(config.path, text.encode())
    folders = " and ".join(str(host.data) for host in others)
    return (
        f"Copy {config.path}, and {folders}, to the new hosts and to the operators.\n"
        "A host that has no certificate gets one from ydctl certs host. Then start all three."
    )


def _all_stopped(config: Config, name: str) -> ExitStack:
    if len(config.hosts) == 1:
        raise SetupError(f"{config.path} describes a cluster of one already.")
    if config.host(name).name == ARBITER_NAME:
        raise SetupError("The arbiter cannot trade.\nUse: ydctl force-primary a --from arb")
    with ExitStack() as locks:
        for host in config.hosts.values():
            locks.enter_context(stopped(host))
        return locks.pop_all()
