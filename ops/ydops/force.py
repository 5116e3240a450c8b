"""`ydctl force-primary` and `regrow`: from three hosts to one, and back."""

import re
import secrets
from contextlib import ExitStack, suppress

from ydcluster import config as configuration
from ydcluster import private
from ydcluster.config import Config, tls
from ydcluster.consensus.peer import ARBITER_NAME
from ydops.copies import open_copy
from ydops.recovery import EPOCH_GAP, after_a_gap, replace_folder, stopped
from ydproto.errors import SetupError
from ydproto.text import read_text
from ydstorage.batch import Damaged, Point
from ydstorage.folder import Identity
from ydstorage.store import Stored

_CLUSTER_LINE = re.compile(r"^[ \t]*cluster[ \t]*=.*$", re.MULTILINE)
_ALONE_LINE = re.compile(r"^[ \t]*alone[ \t]*=.*\n", re.MULTILINE)


def warning(config: Config, name: str, source: str) -> str:
    """What may be lost. Raises SetupError if it cannot be done at all."""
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
    host, cluster = config.host(name), secrets.token_hex(6)
    text = _CLUSTER_LINE.sub(f'cluster = "{cluster}"\nalone = "{name}"', read_text(config.path), 1)
    if cluster not in text:
        raise SetupError(f'{config.path} has no plain line cluster = "...".\nWrite it that way.')
    with _all_stopped(config, name), open_copy(config, source) as store:
        old = store.marks()
        marks = Stored(old.promised + EPOCH_GAP, old.committed)
        batches = after_a_gap(store.scan(), marks.promised, name)
        kept = replace_folder(host.data, Identity(cluster, name, 1), batches, marks)
        private.write(config.path, text.encode())
    return (
        f"{name} is now cluster {cluster}, alone. {kept}\n"
        f"Start it: ydguard -c {config.path} --node {name}\n"
        "When there are three hosts again, stop it and run ydctl regrow."
    )


def regrow(config: Config) -> str:
    """All three start with the same log, as after `init`, so nothing can be lost."""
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
    with ExitStack() as held:
        for host in config.hosts.values():
            held.enter_context(stopped(host))
        return held.pop_all()
