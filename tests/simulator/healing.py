"""What must come true once the faults stop."""

from collections import Counter
from functools import partial

from tests.simulator.exchange import INSTRUMENT, PRICE
from tests.simulator.faults import peer_paths
from tests.simulator.safety import Violation
from tests.simulator.schedule import TIMEOUT
from ydops.exchange import audit
from ydops.exchange.history import order_states
from ydops.promises import differences, positions_from
from ydproto.enums import Direction, Offset, OrderStatus, OrderType, PositionDirection
from ydproto.units import to_units

BOUND = 10 * TIMEOUT
_LOOK_EVERY = 10


def heal(world):
    schedule = world.schedule
    schedule.say("HEALING")
    if len(world.hosts) > 1 and schedule.chance(0.3):
        mend = _impair_one_host(world)
        # Trading must go on after the others have noticed, too.
        schedule.run_for(schedule.dice.choice([0, 3 * TIMEOUT]))
        _await(world, "two hosts do not trade", partial(_no_trading, world, world.safety.last_ref))
        schedule.say("HEALING the last host")
        mend()
    _await(world, "trading does not resume", partial(_no_trading, world, world.safety.last_ref))
    _await(world, "the cluster does not settle", partial(_unsettled, world))
    for fault in _book_faults(world):
        raise Violation("books", fault)


def _impair_one_host(world):
    """Any two that can talk go on trading. Returns what mends the third."""
    schedule, hosts = world.schedule, list(world.hosts.values())
    # A host that has lost its disk is already the one that is missing.
    forgetful = [host for host in hosts if host.disk.is_forgetful]
    host = schedule.dice.choice(forgetful or hosts)
    if schedule.chance(0.5):
        schedule.say(f"{host.name} stays dead")
        schedule.tally["healed with one host dead"] += 1
        host.is_kept_down = True
        host.stop()
        return partial(_revive, host)
    paths = schedule.dice.sample(peer_paths(world, host), schedule.between(1, 4))
    if host in world.servers and not forgetful and schedule.chance(0.2):
        paths = [(host.name, "exchange"), ("exchange", host.name)]
    schedule.say(f"still blocked: {paths}")
    schedule.tally["healed with one host cut off"] += 1
    world.network.block(paths)
    return partial(world.network.unblock, paths)


def _revive(host):
    host.is_kept_down = False
    host.start()


def _await(world, what, obstacle):
    deadline = world.schedule.now + BOUND
    while reason := obstacle():
        if world.schedule.now >= deadline:
            views = [
                f"{h.name}: {h.node.reason if h.node else 'down'}" for h in world.hosts.values()
            ]
            raise Violation("stuck", f"{what} within {BOUND} ms: {reason} ({'; '.join(views)})")
        world.schedule.run_for(_LOOK_EVERY)


def _no_trading(world, last_ref):
    """Each client keeps trying until the exchange takes an order that was made after healing."""
    reason = None
    for client in world.clients:
        if client.placed_ref <= last_ref:
            reason = f"{client.name} has placed nothing"
            if client.talk.portfolio and not client.waiting:
                client.order(Direction.BUY, Offset.OPEN, PRICE, 1, OrderType.LIMIT)
    return reason


def _unsettled(world):
    ledger = world.safety.state
    for host in world.hosts.values():
        log = host.node and host.node.log
        if not log or not log.last.seq == log.synced_seq == log.committed == ledger.seq:
            return f"{host.name}'s log is not level"
        if host.disk.is_forgetful:
            return f"{host.name} does not count yet"
    for server in world.servers:
        if server.counter.flow.state.seq != ledger.seq:
            return f"{server.name}'s books are not level"
    if ledger.last_report != world.exchange.reports:
        return "some reports are not booked"
    for client in world.clients:
        if client.waiting:
            return f"{client.name}'s requests {list(client.waiting)} have no answer"
        if client.talk.notifications != len(world.safety.stories[client.account]):
            return f"{client.name} lacks notifications"
    return None


def _book_faults(world):
    hosts, events = list(world.hosts.values()), world.exchange.events
    if any(host.disk.batches != hosts[0].disk.batches for host in hosts):
        yield "the disks differ"
    reached = order_states(events)
    trades = [event for event in events if isinstance(event, audit.Trade)]
    for client in world.clients:
        orders = [state for state in reached if state.order.account == f"trader{client.account}"]
        own = {state.order.sys_id: state.order for state in orders if state.order.sys_id}
        fills = [(t, own[side]) for t in trades for side in (t.buy, t.sell) if side in own]
        yield from _client_faults(client, orders, fills)
        for server in world.servers:
            yield from _server_faults(server, client, orders, fills)


def _client_faults(client, orders, fills):
    day = client.talk.portfolio
    placed = [o for o in day.orders if o.status != OrderStatus.REJECTED or o.error_no > 1000]
    yield from differences(
        f"{client.name}'s order",
        {o.local_id: (o.volume, o.status, o.traded) for o in placed},
        {s.order.local_id: (s.order.volume, s.status, s.traded) for s in orders},
    )
    yield from differences(
        f"{client.name}'s count of trade",
        Counter((t.trade_id, t.local_id, to_units(t.price), t.volume) for t in day.trades),
        Counter((t.trade_id, order.local_id, to_units(t.price), t.volume) for t, order in fills),
    )
    yield from differences(f"{client.name}'s position", _lots(day.books), positions_from(fills))


def _server_faults(server, client, orders, fills):
    state = server.counter.flow.state
    books = state.traders[client.account].books
    live = [each.order for each in state.live.values() if each.order.key[0] == client.account]
    yield from differences(
        f"{server.name}'s working order",
        {order.local_id: order.traded for order in live},
        {s.order.local_id: s.traded for s in orders if s.status == OrderStatus.QUEUING},
    )
    yield from differences(f"{server.name}'s position", _lots(books), positions_from(fills))
    if _money(books) != _money(client.talk.portfolio.books):
        yield f"{server.name} and {client.name} differ on the account's money"


def _lots(books):
    lots = Counter()
    for position in books.positions.values():
        lots[INSTRUMENT.id, position.direction == PositionDirection.LONG] += position.volume
    return +lots


def _money(books):
    return books.margin, books.commission, books.close_profit
