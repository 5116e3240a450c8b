"""Prints the number of each record that holds anything which this Python's release does not know.

Its argument is a cluster.toml. Records that are not committed count too.
"""

import sys
from pathlib import Path

from ydcluster import config
from ydproto.generated.flow_pb2 import Records
from ydstorage.store import Store

if __name__ == "__main__":
    cluster, unknown = config.load(Path(sys.argv[1])), set()
    for host in cluster.hosts.values():
        with Store.open(host.data, host.identity, readonly=True) as store:
            for batch in store.scan():
                for seq, record in enumerate(
                    Records.FromString(batch.payload).records, batch.first
                ):
                    whole = record.SerializeToString()
                    record.DiscardUnknownFields()
                    if record.SerializeToString() != whole:
                        unknown.add(seq)
    print(*sorted(unknown))
