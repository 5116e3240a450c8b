"""Rates, limits, rules and rights, kept by what they cover."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ydbooks.reference.contracts import ScopeKey, scope_key
from ydproto.enums import RightSource
from ydproto.generated.day_pb2 import Fact, Right, RiskRule

FIRST_MONITOR_RULE = 1000

_SCOPED = ("margin_rate", "fee_rate", "limit", "message_limit")


class Terms:
    """One layer of rates, limits, rules and rights: an account's own, or everybody's."""

    __slots__ = ("monitored", "rights", "rows", "rules", "scopes_with_rights")

    def __init__(self) -> None:
        self.rows: dict[tuple[str, ScopeKey, int], Any] = {}
        """The rates and limits, by kind, scope and hedge flag."""
        self.rules: dict[tuple[int, str], RiskRule] = {}
        self.rights: dict[tuple[ScopeKey, int], Right] = {}
        self.scopes_with_rights: set[ScopeKey] = set()
        self.monitored = False

    def add(self, fact: Fact) -> None:
        kind = fact.WhichOneof("kind")
        if kind in _SCOPED:
            row = copy_of(getattr(fact, kind))
            name = "exchange_margin_rate" if getattr(row, "is_exchange", False) else kind
            key = name, scope_key(row.scope), getattr(row, "hedge", 0)
            if kind == "message_limit" and key in self.rows:
                self.rows[key].MergeFrom(row)
            else:
                self.rows[key] = row
        elif kind == "risk_rule":
            self.rules[fact.risk_rule.type, fact.risk_rule.target] = copy_of(fact.risk_rule)
            self.monitored |= fact.risk_rule.type >= FIRST_MONITOR_RULE
        elif kind == "right":
            self.scopes_with_rights.add(scope := scope_key(fact.right.scope))
            self.rights[scope, fact.right.source] = copy_of(fact.right)


def copy_of(message: Any) -> Any:
    """A copy of a protobuf message. The original would keep its whole parent message alive."""
    copy = type(message)()
    copy.CopyFrom(message)
    return copy


def rows_for(
    layers: Iterable[Terms], kind: str, scopes: Sequence[ScopeKey], hedge: int = 0
) -> list[Any]:
    """The rows that apply: the account's own first, then by narrowest scope, then by hedge flag."""
    return [
        layer.rows[kind, scope, flag]
        for layer in layers
        if layer.rows
        for scope in scopes
        for flag in ((hedge, 0) if hedge else (0,))
        if (kind, scope, flag) in layer.rows
    ]


def first_given(rows: Iterable[Any], field: str, default: Any = None) -> Any:
    """The field's value in the first row that sets it."""
    return next((getattr(row, field) for row in rows if row.HasField(field)), default)


def rules_for(layers: Iterable[Terms], *keys: tuple[int, str]) -> Iterator[RiskRule]:
    """The risk rules of these types and targets, the most specific first.

    A rule without a target covers every target.
    """
    for layer in layers:
        if layer.rules:
            for kind, target in keys:
                for key in dict.fromkeys([(kind, target), (kind, "")]):
                    if key in layer.rules:
                        yield layer.rules[key]


def _in_force(layers: Sequence[Terms], key: tuple[ScopeKey, int]) -> Right | None:
    """The right in force for one scope and source.

    Everybody's right of the day replaces everybody's first one. An account's own adds to it.
    """
    own, changed, first = (layer.rights.get(key) for layer in layers)
    given = [right for right in (own, first if changed is None else changed) if right is not None]
    return max(given, key=lambda right: right.right, default=None)


def strictest_right(layers: Sequence[Terms], scope: ScopeKey) -> int:
    """The strictest trading right that any of the four sources has set for this scope."""
    if not any(scope in layer.scopes_with_rights for layer in layers):
        return 0
    found = (_in_force(layers, (scope, source)) for source in RightSource)
    return max((right.right for right in found if right is not None), default=0)


def rights_in_force(layers: Sequence[Terms]) -> list[Right]:
    found = (_in_force(layers, key) for key in sorted({k for each in layers for k in each.rights}))
    return [right for right in found if right is not None]
