"""An operator who pays money in, and like ydctl asks again until there is an answer."""

from tests.simulator.schedule import HEARTBEAT
from tests.simulator.violation import Violation
from ydproto.enums import AlterMoney
from ydproto.generated.cluster_pb2 import PRIMARY, Command
from ydproto.generated.request_pb2 import Answer, Request
from ydproto.units import to_units

AMOUNT = to_units(1000)


class Cashier:
    def __init__(self, world):
        self.deposits = 0
        self.unanswered = set()
        self._world = world
        self._schedule = world.schedule

    def deposit(self):
        self.deposits += 1
        self._schedule.tally["deposits"] += 1
        self.unanswered.add(self.deposits)
        self._ask(self.deposits)

    def hear(self, server, reply):
        """As the reply leaves ydServer."""
        if reply.refusal:
            return
        answer, safety = Answer.FromString(reply.answer), self._world.safety
        safety.after_step(server)
        if answer.error_no:
            raise Violation("answer", f"deposit {reply.ticket} is refused: {answer}")
        if str(reply.ticket) not in safety.requests_with_id:
            raise Violation("uncommitted", f"{server.name} confirms deposit {reply.ticket}")
        self._schedule.tally["deposits found to be repeats"] += answer.repeated
        delay = self._world.network.latency()
        self._schedule.after(delay, self._arrive, server, server.life, reply.ticket)

    def _arrive(self, server, life, number):
        if server.life == life:  # or the answer has died with it
            self.unanswered.discard(number)

    def _ask(self, number):
        if number not in self.unanswered:
            return
        money = {"type": AlterMoney.DEPOSIT, "amount": AMOUNT}
        request = Request(account="trader0", id=str(number), alter_money=money)
        command = Command(administer=request.SerializeToString(), ticket=number)
        for server in self._world.servers:
            if server.node and server.node.role == PRIMARY:
                self._schedule.say(f"the operator asks {server.name} for deposit {number}")
                server.post(server.counter.office.administer, command)
                self._world.moment("deposit", server)
        self._schedule.after(HEARTBEAT, self._ask, number)
