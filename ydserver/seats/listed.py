"""The day's instruments by ID, as a seat is given them."""

from collections.abc import Iterator, Mapping

from ydbooks.reference.catalog import Catalog
from ydproto.generated.day_pb2 import Instrument


class Listed(Mapping[str, Instrument]):
    """A view of the catalog, so that a logon copies nothing and later listings show."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def __getitem__(self, id: str) -> Instrument:
        return self._catalog.instruments[self._catalog.refs[id]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._catalog.refs)

    def __len__(self) -> int:
        return len(self._catalog.refs)
