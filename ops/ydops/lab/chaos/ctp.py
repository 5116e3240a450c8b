"""Chaos on the CTP seat: its cluster, and the front's audit log in the cluster's terms."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import msgspec

import ydapi
from ydcluster.config import Config
from ydops.exchange import audit
from ydops.exchange.ctp.broker import Broker
from ydops.exchange.ctp.setup import read_setup, write_setup
from ydops.exchange.folder import read_listings
from ydops.lab.chaos.checks import last_prices
from ydops.lab.chaos.market import REGULARS, SPARE_ACCOUNT
from ydops.lab.chaos.venue import SimulatedVenue
from ydops.lab.ctp_cluster import add_ctp_seats
from ydops.lab.scratch import ScratchCluster
from ydops.lab.stories import Story
from ydserver.seats.ctp import options, records

_AWKWARD = {
    "linger_ms": 300,
    "silence_ms": 3000,  # for the two minutes of a real front
    "requests_per_second": 300,
    "queries_per_second": 20,
    "query_lag_ms": 50,
    "exchange_lag_ms": 5,
    "lose_answers": True,
}
_QUICK = {"retry_interval": 0.2, "check_interval": 1.0, "answer_timeout": 3.0}
_RICH = 1e12
_LAST_PRICES_SECONDS = 60


@dataclass(frozen=True)
class CtpChanges:
    """What a test changes in the seats' options and in the front's switches."""

    options: Mapping[str, object] = field(default_factory=dict)
    switches: Mapping[str, object] = field(default_factory=dict)
    has_own_login: bool = True


class CtpVenue(SimulatedVenue):
    """The simulated exchange behind its CTP front.

    One trader has a login of its own and the fence `single_session`. The other accounts share an
    operator's login and the fence `query`.
    """

    has_every_tick = False

    def __init__(self, cluster: ScratchCluster, changes: CtpChanges) -> None:
        super().__init__(cluster.audit)
        self._cluster = cluster
        cluster.config = add_ctp_seats(
            cluster.config,
            cluster.inputs,
            own_logins=[cluster.inputs.accounts[REGULARS - 1].id] * changes.has_own_login,
            options={**_QUICK, **changes.options},
            switches={**_AWKWARD, **changes.switches},
        )
        self._folder = cluster.config.exchange.folder
        setup = read_setup(self._folder)
        assert setup
        self._setup = setup
        # The operator's deposits are made at the cluster, and the funds rule is the cluster's.
        for investor in setup.investors.values():
            investor.balance = _RICH
        write_setup(self._folder, setup)
        self._owners = {
            investor: (account, seat.name)
            for seat in cluster.config.seats
            for account, investor in options.read(seat).investors.items()
        }

    def events(self) -> list[audit.Event]:
        """The audit log, with each investor's orders under its account and seat."""
        events = super().events()
        for line in events:
            if isinstance(line, audit.Order) and line.account in self._owners:
                line.account, line.seat = self._owners[line.account]
        return events

    async def halt(self, config: Config, instruments: Sequence[str]) -> None:
        """Also waits for the last prices, which come apart from the reports, twice a second."""
        await super().halt(config, instruments)
        last = {name: series[-1][1] for name, series in last_prices(self.events()).items()}
        async with (
            asyncio.timeout(_LAST_PRICES_SECONDS),
            self._cluster.connect(SPARE_ACCOUNT) as client,
        ):
            await client.subscribe(*last)
            while any((it := client.tick(name)) is None or it.last != last[name] for name in last):
                await asyncio.sleep(0.02)

    def in_its_terms(self, stories: Sequence[Story]) -> Sequence[Story]:
        """The stories with the exchange's trade IDs in place of the seat's hashes of them."""
        plain = self._trade_ids()

        def trade(it: ydapi.Trade) -> ydapi.Trade:
            return msgspec.structs.replace(it, trade_id=plain.get(it.trade_id, it.trade_id))

        def told(events: Sequence[ydapi.Notification]) -> list[ydapi.Notification]:
            return [
                msgspec.structs.replace(it, trade=trade(it.trade))
                if isinstance(it, ydapi.TradeEvent)
                else it
                for it in events
            ]

        return [
            replace(it, trades=[*map(trade, it.trades)], told=told(it.told), retold=told(it.retold))
            for it in stories
        ]

    def _trade_ids(self) -> dict[int, int]:
        broker = Broker(self._setup, read_listings(self._folder))
        for event in super().events():
            broker.apply(event)
        plain, sys_ids = {}, {}
        for investor, (_, seat) in self._owners.items():
            messages = (it.message for it in broker.accounts[investor].history)
            for name, data in ((it.callback, it.data) for it in messages):
                if data and name == "OnRtnOrder":
                    sys_ids[data["BrokerOrderSeq"]] = records.sys_id(seat, data)
                elif data and name == "OnRtnTrade":
                    hashed = records.trade_id(sys_ids[data["BrokerOrderSeq"]], data)
                    plain[hashed] = int(data["TradeID"][-8:])
        return plain
