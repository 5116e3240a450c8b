"""Reading a copy of the flow on this machine, whether or not its node is running."""

import time
from collections.abc import Iterator

from ydcluster.config import Config
from ydproto.errors import SetupError
from ydproto.generated.flow_pb2 import Record, Records
from ydstorage.batch import Batch, Damaged
from ydstorage.store import Store


def open_copy(config: Config, name: str | None) -> Store:
    """That node's; with no name, the one that knows most to be committed."""
    if name is None:
        committed, troubles = {}, []
        for candidate in config.hosts:
            try:
                with open_copy(config, candidate) as store:
                    committed[candidate] = store.marks().committed
            except (SetupError, Damaged) as trouble:
                troubles.append(trouble)
        if not committed:
            raise troubles[0]
        name = max(committed, key=committed.__getitem__)
    host = config.host(name)
    return Store.open(host.data, host.identity, readonly=True)


def committed_batches(store: Store, first: int = 1, follow: bool = False) -> Iterator[Batch]:
    while True:
        committed = store.marks().committed
        for batch in store.scan(first):
            if batch.last > committed:
                break
            yield batch
            first = batch.last + 1
        if not follow:
            return
        time.sleep(0.1)


def records_of(batch: Batch) -> Iterator[tuple[int, Record]]:
    return enumerate(Records.FromString(batch.payload).records, batch.first)
