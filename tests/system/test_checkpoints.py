"""A restart begins at a checkpoint, and ends with the same day as a full replay would."""

import asyncio
from contextlib import suppress

import pytest

import ydapi
from tests.system.steps import buy, roles, sell, until
from ydops.cluster.copies import open_copy
from ydops.verify.command import verify
from ydserver.flow.checkpoints import EVERY
from ydstorage.batch import Damaged

pytestmark = pytest.mark.slow


def checkpoint_of(cluster, name):
    with open_copy(cluster.config, name) as store, suppress(Damaged):
        return store.folder / store.page(b"checkpoint").decode()


def starts_from_checkpoints(cluster, name):
    return (cluster.folder / f"{name}.log").read_text().count("starting from the checkpoint")


def day_of(client):
    orders = [(o.local_id, o.order_ref, o.status, o.traded) for o in client.orders]
    return orders, list(client.trades), list(client.positions), client.account.available


async def restart(cluster, name):
    await cluster.kill(name)
    cluster.start(name)
    await cluster.until(seconds=120)


@pytest.mark.timeout(400)
async def test_a_day_goes_on_from_checkpoints_and_without_a_damaged_one(patient_cluster):
    cluster = patient_cluster
    primary, standby = await roles(cluster)
    async with cluster.connect(0) as buyer, cluster.connect(1) as seller:
        resting = await buy(buyer, 3000)
        trigger = ydapi.Trigger("last", ">=", 3300)
        held = await buyer.insert_conditional_order(
            "rb2505", ydapi.Direction.BUY, ydapi.Offset.OPEN, 3001, trigger=trigger
        )
        while (await cluster.until()).nodes[primary].last_seq < EVERY + 3000:
            await asyncio.gather(
                *(f(c) for _ in range(500) for f, c in ((buy, buyer), (sell, seller)))
            )
        await until(
            lambda: checkpoint_of(cluster, primary) and checkpoint_of(cluster, standby), 120
        )

        # The standby restarts and takes over; then the old primary does the same.
        for name, other in ((standby, primary), (primary, standby)):
            await restart(cluster, name)
            assert starts_from_checkpoints(cluster, name)
            await restart(cluster, other)
            assert (await cluster.until()).primary == name

        damaged = checkpoint_of(cluster, standby)
        damaged.write_bytes(damaged.read_bytes()[:-1] + b"?")
        await restart(cluster, standby)
        assert "replaying the flow instead" in (cluster.folder / f"{standby}.log").read_text()
        await restart(cluster, primary)

        await buyer.cancel_order(resting)
        await asyncio.gather(sell(seller, 3300), buy(buyer, 3300))
        await until(lambda: held.state == ydapi.HeldState.SENT and buyer.orders[-1].price == 3001)
        async with cluster.connect(0) as newcomer:
            assert day_of(newcomer) == day_of(buyer)
    assert verify(cluster.config).problems == []
