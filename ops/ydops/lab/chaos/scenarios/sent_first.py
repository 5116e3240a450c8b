"""A primary that is lost with orders at the exchange that no other host has.

Commit-first has no such order. There, the same faults must leave nothing to recover.
"""

import asyncio

from ydapi import Direction, Offset, OrderStatus
from ydops.cluster.copies import open_copy, records_of
from ydops.cluster.local import EXCHANGE
from ydops.exchange import audit
from ydops.lab.chaos.faults import ScratchTrial
from ydops.lab.chaos.market import SPARE_ACCOUNT
from ydops.lab.chaos.network import BACKUP, Link
from ydops.lab.chaos.scenario import scenario
from ydops.lab.chaos.scenarios.stalls import isolate, wakes_unaware
from ydops.lab.chaos.traps import Effect, Point
from ydops.lab.chaos.trial import require
from ydops.lab.load import Trader
from ydproto.generated.flow_pb2 import OrderEntered, Record


def _new_records(trial: ScratchTrial, name: str) -> list[Record]:
    """Of the epochs since the cluster was last whole."""
    with open_copy(trial.config, name) as store:
        batches = (batch for batch in store.scan() if batch.epoch > trial.epoch)
        return [record for batch in batches for _, record in records_of(batch)]


def _recovered(trial: ScratchTrial) -> list[OrderEntered]:
    entered = (record.order_entered for record in _new_records(trial, trial.standby))
    return [order for order in entered if order.recovered]


def _has_skipped_ids(trial: ScratchTrial, name: str) -> bool:
    return any(record.HasField("local_ids_skipped") for record in _new_records(trial, name))


async def _comes_back(trial: ScratchTrial) -> None:
    def is_told(entered: OrderEntered) -> bool:
        orders = trial.load.traders[entered.account].client.orders
        return (entered.local_id, entered.order_ref) in {(o.local_id, o.order_ref) for o in orders}

    recovered = _recovered(trial)
    if not trial.sends_first:
        require(not recovered, "an order reached the exchange before its commit")
        return
    require(recovered, "no order was recovered from the exchange's reports")
    await trial.wait("each is told under its own OrderRef", lambda: all(map(is_told, recovered)))


@scenario("killed-after-send")
async def killed_after_send(trial: ScratchTrial) -> None:
    """The primary dies with an order sent and not committed: it comes back from the exchange."""
    await trial.trap(trial.primary, trial.just_sent, Effect.KILL_HOST)
    await trial.takes_over()
    await _comes_back(trial)
    for step in (Point.WRITTEN, Point.ANSWERED):
        await trial.heal()
        await trial.trap(trial.primary, step, Effect.KILL)
        await trial.takes_over()


@scenario("frozen-after-send", cuts_links=True)
async def frozen_after_send(trial: ScratchTrial) -> None:
    """The primary freezes with such an order: it comes back, and the woken primary adds none."""
    await trial.trap(trial.primary, trial.just_sent, Effect.FREEZE)
    await wakes_unaware(trial, logons_under_way=0)
    await _comes_back(trial)


@scenario("sent-and-out-of-reach", cuts_links=True, timing={"max_resend_age": 1})
async def sent_and_out_of_reach(trial: ScratchTrial) -> None:
    """The next primary cannot ask the exchange for such an order: it keeps its local ID free."""
    name = trial.standby
    await trial.cut(f"cut {name} to the exchange", {Link(name, EXCHANGE, BACKUP)})
    await trial.trap(trial.primary, trial.just_sent, Effect.KILL_HOST)
    await trial.until(f"{name} is the primary", lambda now: now.primary == name)
    if trial.sends_first:
        await trial.wait("it gives up waiting for the seat", lambda: _has_skipped_ids(trial, name))
    await trial.outlast_timeout(1)
    await trial.cut("the exchange is within reach again", set())
    await trial.takes_over()
    await _comes_back(trial)


@scenario(
    "cut-off-and-sending",
    cuts_links=True,
    trader=Trader,
    timing={"heartbeat_timeout": 1.5, "max_resend_age": 600},
)
async def cut_off_and_sending(trial: ScratchTrial) -> None:
    """A primary that is cut off goes on sending, up to a cancel: each order is placed once."""

    def at_exchange() -> list[tuple[str, int]]:
        lines = (line for line in audit.read(trial.rig.audit) if isinstance(line, audit.Order))
        return [(line.node, line.volume) for line in lines if line.account == client.account.id]

    async with trial.rig.connect(SPARE_ACCOUNT) as client:
        terms = "rb2505", Direction.BUY, Offset.OPEN, client.instruments["rb2505"].lower_limit or 0
        resting = await client.insert_order(*terms, 1)
        # A cancel by the load would hold these orders back.
        async with trial.load.resting(trial.patience):
            await isolate(trial, trial.primary)
            requests = asyncio.gather(
                client.insert_order(*terms, 2),
                client.insert_order(*terms, 3),
                client.cancel_order(resting),
                client.insert_order(*terms, 4),
            )
            await trial.wait("all four requests are answered", requests.done)
            requests.result()
        await trial.takes_over()
        old, new = trial.primary, trial.standby
        early = old if trial.sends_first else new
        expected = [(old, 1), (early, 2), (early, 3), (new, 4)]
        require(at_exchange() == expected, f"the exchange has {at_exchange()}, not {expected}")
        found = len(_recovered(trial))
        require(found == 2 * trial.sends_first, f"{found} orders were recovered from the exchange")
        told = [(order.volume, order.status == OrderStatus.QUEUING) for order in client.orders]
        require(told == [(1, False), (2, True), (3, True), (4, True)], f"the client has {told}")
