"""Trading rights: the strictest of four levels and four sources holds."""

from collections.abc import Sequence

from ydbooks.contracts import ScopeKey
from ydbooks.terms import Terms
from ydproto.enums import RightSource
from ydproto.generated.day_pb2 import Right


def _in_force(layers: Sequence[Terms], key: tuple[ScopeKey, int]) -> Right | None:
    """Everybody's right of the day replaces everybody's first one. An account's own adds to it."""
    own, changed, first = (layer.rights.get(key) for layer in layers)
    given = [right for right in (own, first if changed is None else changed) if right is not None]
    return max(given, key=lambda right: right.right, default=None)


def strictest(layers: Sequence[Terms], scope: ScopeKey) -> int:
    """Of the four sources."""
    if not any(scope in layer.scopes_with_rights for layer in layers):
        return 0
    found = (_in_force(layers, (scope, source)) for source in RightSource)
    return max((right.right for right in found if right is not None), default=0)


def listed(layers: Sequence[Terms]) -> list[Right]:
    found = (_in_force(layers, key) for key in sorted({k for each in layers for k in each.rights}))
    return [right for right in found if right is not None]
