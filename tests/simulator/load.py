"""What the clients, the operator and the market do during the storm."""

from tests.simulator.schedule import HEARTBEAT

# The chance that such a moment, at which orders wait for a seat, draws requests.
_MOMENTS = {"promoted": 0.3, "logon": 0.3, "seat lost": 0.4}
_CALM = 1250
"""Long enough for a price to count for every later primary."""


class Load:
    def __init__(self, world):
        self._world = world
        self._schedule = world.schedule
        self.is_on = False
        self.has_stops = self._schedule.chance(0.4)
        self._is_near_funds = world.spare is not None

    def before_the_storm(self):
        """At times the market has fallen already, and has been noticed in one way or another."""
        schedule = self._schedule
        if not self._is_near_funds or schedule.chance(0.5):
            return
        self._world.exchange.gap()
        if schedule.chance(0.25):
            schedule.run_for(_CALM)
        else:
            schedule.after(5, self._spend)

    def begin(self, duration):
        world, schedule, self.is_on = self._world, self._schedule, True

        def sometime(action, times=1):
            for _ in range(times):
                schedule.after(schedule.between(0, duration - 1), action)

        sometime(self.trade, 1 + duration // 150)
        sometime(world.administrator.deposit, schedule.dice.choice([0, 0, 1, 2]))
        sometime(world.administrator.stop, self.has_stops and schedule.chance(0.5))
        if self._is_near_funds:
            sometime(self._gap, schedule.between(0, 2))
            sometime(world.administrator.withdraw, schedule.between(0, 2))
        if world.upgrade and schedule.chance(0.7):
            sometime(world.upgrade.finish)
        if world.holds_orders:
            self._plan_conditional_orders(duration)

    def end(self):
        self.is_on = False

    def moment(self, name):
        if self.is_on and name in _MOMENTS and self._schedule.chance(_MOMENTS[name]):
            self._soon(self._order_and_take_back)
            if self._is_near_funds:
                self._soon(self._spend)

    def in_doubt(self):
        """A new primary lets clients in, though it cannot tell what the last one sent first."""
        for client in self._world.clients:
            self._soon(client.trader.order)
        self._soon(self._world.administrator.stop if self.has_stops else self._trader().cancel_all)
        if self._is_near_funds:
            self._soon(self._world.administrator.withdraw)

    def trade(self):
        if self._schedule.chance(0.3):
            self._world.exchange.move_market()
        for _ in range(self._schedule.between(1, 3)):
            self._trader().trade()

    def _plan_conditional_orders(self, duration):
        schedule, exchange = self._schedule, self._world.exchange
        for client in self._world.clients:
            client.trader.hold()
        schedule.after(schedule.between(0, duration - 1), exchange.spike)
        if schedule.chance(0.4):
            closes, opens = sorted(schedule.between(0, duration - 1) for _ in range(2))
            schedule.after(closes, exchange.pause, True)
            schedule.after(closes + 5, self._world.clients[0].trader.hold)
            schedule.after(opens, exchange.pause, False)

    def _order_and_take_back(self):
        trader = self._trader()
        trader.order()
        if self._schedule.chance(0.6):
            self._soon(self._world.administrator.stop if self.has_stops else trader.cancel_all)
        elif self._is_near_funds:
            self._soon(self._world.exchange.gap)

    def _gap(self):
        self._world.exchange.gap()
        self._soon(self._spend)

    def _spend(self):
        if self._schedule.chance(0.5):
            self._world.administrator.withdraw()
        else:
            self._trader().order()

    def _trader(self):
        return self._schedule.dice.choice(self._world.clients).trader

    def _soon(self, action):
        delay = self._schedule.between(0, self._schedule.dice.choice([5, HEARTBEAT]))
        self._schedule.after(delay, lambda: self.is_on and action())
