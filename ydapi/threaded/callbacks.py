"""Which of the listener's methods each event calls, and with what."""

from collections.abc import Iterator
from typing import assert_never

from ydapi import events
from ydapi.client import Client
from ydapi.events import AnyEvent, Connection, ConnectionEvent
from ydapi.threaded.records import clock, marketdata, record

Callback = tuple[str, *tuple[object, ...]]
"""A method's name and its arguments."""

_GROUPS = 64


class Callbacks:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._segment_times: dict[str, int] = {}

    def of(self, event: AnyEvent) -> Iterator[Callback]:
        client = self._client
        match event:
            case events.OrderEvent():
                yield "order", record(event.order, client, replayed=event.replayed)
            case events.TradeEvent():
                yield "trade", record(event.trade, client, replayed=event.replayed)
            case events.Tick():
                yield "marketdata", marketdata(client, event.instrument)
            case events.QuoteEvent():
                yield "quote", record(event.quote, client, replayed=event.replayed)
            case events.CancelFailedEvent(is_quote=True):
                yield "failed_cancel_quote", record(event, client, **self._about_quote(event))
            case events.CancelFailedEvent():
                yield "failed_cancel_order", record(event, client)
            case events.TradeBustedEvent():
                yield "trade_busted", record(event.busted, client, replayed=event.replayed)
            case events.MissingOrderEvent():
                yield "missing_order", record(event.order, client, replayed=event.replayed)
            case events.HeldOrderEvent():
                yield "held_order", record(event.held, client, replayed=event.replayed)
            case events.AccountEvent():
                more = {"changes": list(event.changes), "replayed": event.replayed}
                yield "account_changed", record(client.account, client, **more)
                for shares in client.shares if "shares" in event.changes else ():
                    yield "spot_position", record(shares, client, replayed=event.replayed)
            case events.QuoteRequest():
                yield "request_for_quote", record(event, client)
            case events.Seat():
                yield "exchange_conn_info", record(event, client)
            case events.Segment():
                if self._segment_times.get(event.exchange) != event.time:
                    self._segment_times[event.exchange] = event.time
                    yield "trading_segment", event.exchange, clock(event.time)[:8]
                yield "trading_segment_detail", record(event, client)
            case ConnectionEvent():
                yield from self._of_connection(event)
            case _:
                assert_never(event)

    def _of_connection(self, event: ConnectionEvent) -> Iterator[Callback]:
        match event.kind:
            case Connection.LOGGED_IN:
                yield "login", 0, event.max_order_ref, self._client.account.is_admin
                highest = self._client.max_order_refs
                yield "group_max_order_ref", [highest.get(group, 0) for group in range(_GROUPS)]
            case Connection.READY_FOR_TRADING:
                yield ("finish_init",)
            case Connection.CAUGHT_UP:
                yield ("caughtup",)
            case Connection.HEARTBEAT_WARNING:
                yield "heartbeat_warning", event.silent_ms
            case _:
                yield "connection_event", int(event.kind), event.detail
                if event.kind == Connection.DISCONNECTED:
                    yield "disconnect_reason", int(event.reason or 0), event.detail

    def _about_quote(self, event: events.CancelFailedEvent) -> dict[str, object]:
        key = event.exchange, event.sys_id
        named = (
            q.instrument for q in reversed(self._client.quotes) if (q.exchange, q.sys_id) == key
        )
        return {"quote_sysid": event.sys_id, "instrument": next(named, ""), "cancel_quote_sides": 0}
