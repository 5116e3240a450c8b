"""Prints the number of each record that holds anything which this Python's release does not know.

Its argument is a cluster.toml. Records that are not committed count too.
"""

import sys
from pathlib import Path

from ydcluster import config
from ydops.copies import open_copy, records_of

if __name__ == "__main__":
    cluster, unknown = config.load(Path(sys.argv[1])), set()
    for name in cluster.hosts:
        with open_copy(cluster, name) as store:
            for seq, record in (each for batch in store.scan() for each in records_of(batch)):
                whole = record.SerializeToString()
                record.DiscardUnknownFields()
                if record.SerializeToString() != whole:
                    unknown.add(seq)
    print(*sorted(unknown))
