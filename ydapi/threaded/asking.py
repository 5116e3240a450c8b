"""Administration, held orders and bulk cancels, from YD's keywords."""

from collections.abc import Sequence
from typing import Any

from ydapi.account import Account
from ydapi.client import Client
from ydapi.client.calls import Call
from ydapi.client.orders import Cancelled
from ydapi.errors import Rejected
from ydapi.held import HeldOrder, Protection, Trigger
from ydapi.overview import AccountSummary
from ydapi.views import DIRECTIONS, HEDGES, OFFSETS, TYPES, Members, Order
from ydproto.enums import AlterMoney, RightSource, TradingRight
from ydproto.errors import ErrorNo

_RIGHTS, _SOURCES, _ALTERATIONS = Members(TradingRight), Members(RightSource), Members(AlterMoney)
_ON_OPEN = Trigger(on_open=True)

# YD's `request_id` is only echoed in the response, and scripts repeat it. `once` is the asyncio
# client's `request_id`, under which a request takes effect once a day.


def change_password(client: Client, user: str, old: str, new: str) -> Call[None]:
    return client.change_password(old, new, account=user)


def set_trading_right(
    client: Client,
    account: str,
    trading_right: int,
    instrument: str = "",
    product: str = "",
    exchange: str = "",
    request_id: int = 0,
    trading_right_source: int = 0,
) -> Call[None]:
    level = {"exchange": exchange, "product": product, "instrument": instrument}
    source = _SOURCES[trading_right_source]
    return client.set_trading_right(_RIGHTS[trading_right], source=source, account=account, **level)


def alter_money(
    client: Client,
    account: str,
    alter_type: int,
    alter_value: float,
    request_id: int = 0,
    *,
    once: str = "",
) -> Call[None]:
    return client.alter_money(account, _ALTERATIONS[alter_type], alter_value, request_id=once)


def select_connections(client: Client, exchange: str, conns: Sequence[int] | int) -> Call[None]:
    """The seats, the fastest first: a list, or YD's number with four bits for each."""
    if isinstance(conns, int):
        count = sum(seat.exchange == exchange for seat in client.seats)
        conns = [conns >> 4 * place & 15 for place in range(count)]
    return client.rank_seats(exchange, conns)


def update_margin_rate(
    client: Client, /, account: str, *, request_id: int = 0, **terms: Any
) -> Call[None]:
    return client.update_margin_rate(account, **terms)


def update_message_commission(
    client: Client, /, account: str, max_messages: int, *, request_id: int = 0, **level: str
) -> Call[None]:
    return client.set_message_limit(account, max_messages, **level)


def update_spot_position(
    client: Client,
    account: str,
    instrument: str,
    held: int,
    locked: int | None = None,
    request_id: int = 0,
) -> Call[None]:
    return client.set_shares(account, instrument, held, locked)


async def accounts(client: Client) -> Sequence[Account | AccountSummary]:
    """An administrator gets all, from the server."""
    return (await client.survey()).accounts if client.account.is_admin else [client.account]


async def get_account(client: Client, account: str = "") -> Account | AccountSummary | None:
    if account in ("", client.account.id):
        return client.account
    try:
        return next(iter((await client.survey(account)).accounts), None)
    except Rejected:
        return None


def cancel_all(
    client: Client, /, *, action: int | None = None, order_group: int | None = None, **filters: Any
) -> Call[Cancelled]:
    direction = None if action is None else DIRECTIONS[action]
    return client.cancel_all(direction=direction, group=order_group, **filters)


def insert_conditional_order(
    client: Client,
    instrument: str,
    *,
    trigger: Trigger,
    action: int = 0,
    open_close: int = 0,
    volume: int = 1,
    price: float = 0,
    type: int = 0,
    hedge: int = 1,
    order_ref: int = 0,
) -> Call[HeldOrder]:
    terms = instrument, DIRECTIONS[action], OFFSETS[open_close], price, volume
    return client.insert_conditional_order(
        *terms, trigger=trigger, type=TYPES[type], hedge=HEDGES[hedge], order_ref=order_ref or None
    )


def park_order(client: Client, /, instrument: str, **order: Any) -> Call[HeldOrder]:
    return insert_conditional_order(client, instrument, trigger=_ON_OPEN, **order)


def park_cancel(client: Client, order_localid: int, trigger: Trigger = _ON_OPEN) -> Call[HeldOrder]:
    return client.park_cancel(_order(client, order_localid), trigger)


def protect(
    client: Client, order_localid: int, protection: Protection, order_ref: int = 0
) -> Call[HeldOrder]:
    return client.protect(_order(client, order_localid), protection, order_ref=order_ref or None)


def modify_held(client: Client, /, id: int, **changes: Any) -> Call[HeldOrder]:
    return client.modify_held(_held(client, id), **changes)


def pause_held(client: Client, id: int) -> Call[HeldOrder]:
    return client.pause_held(_held(client, id))


def resume_held(client: Client, id: int) -> Call[HeldOrder]:
    return client.resume_held(_held(client, id))


def remove_held(client: Client, id: int) -> Call[HeldOrder]:
    return client.remove_held(_held(client, id))


def _order(client: Client, local_id: int) -> Order:
    for order in reversed(client.orders):
        if order.local_id == local_id:
            return order
    raise Rejected(f"order_localid {local_id!r}", ErrorNo.ORDER_NOT_FOUND)


def _held(client: Client, id: int) -> HeldOrder:
    for held in reversed(client.held_orders):
        if held.id == id:
            return held
    raise Rejected(f"held order {id!r}", ErrorNo.HELD_ORDER_NOT_FOUND)
