"""A client's own record of a request: what it asked for, when, and what the answer was."""

import msgspec

import ydapi
from ydapi import Direction, Hedge, OrderFlag, OrderType
from ydops.exchange import audit


class Terms(msgspec.Struct, frozen=True, gc=False):
    """An order as it must reach the exchange. The fields are named as in the audit log.

    None stands for what a protection leaves to the server."""

    instrument: str
    direction: int
    offset: int
    price: float | None
    volume: int | None
    type: int | None = OrderType.LIMIT
    hedge: int = Hedge.SPECULATION
    flag: int = OrderFlag.NORMAL
    min_volume: int = 0
    trigger_type: int = 0
    trigger_price: float = 0.0
    attribute: int = 0
    instrument2: str = ""
    detail_id: int = 0

    @classmethod
    def of(cls, order: ydapi.NewOrder) -> "Terms":
        return cls(
            order.combination or order.instrument,
            order.direction,
            order.offset,
            0.0 if order.type == OrderType.MARKET else order.price,
            order.volume,
            order.type,
            order.hedge,
            order.flag,
            order.min_volume,
            order.trigger_type,
            order.trigger_price,
            int(order.good_in_session),
            order.instrument2,
            order.detail_id,
        )

    def differences(self, line: audit.Order) -> list[str]:
        found = []
        for name in self.__struct_fields__:
            asked, got = getattr(self, name), getattr(line, name)
            if asked is not None and name.endswith("price"):
                asked, got = round(asked, 6), round(got, 6)
            if asked is not None and asked != got:
                found.append(f"{name} {got} for {asked}")
        return found


class Call(msgspec.Struct, gc=False):
    """Times are on the monotonic clock."""

    order_ref: int
    is_cancel: bool
    sent_at: float
    answered_at: float | None = None
    answer_ref: int | None = None
    error_no: int = 0
    kind: str = "order"
    """What it places or cancels: "order", "quote", "held", or "all"."""
    terms: tuple[Terms, ...] = ()
    """Of the order that it places or holds. A quote has two: the bid, and then the ask."""

    @property
    def is_order(self) -> bool:
        return self.kind == "order" and not self.is_cancel

    def terms_of(self, order: ydapi.Order) -> Terms:
        return self.terms[self.kind == "quote" and order.direction == Direction.SELL]
