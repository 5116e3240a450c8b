"""An operator who moves money and stops trading, and like ydctl asks until there is an answer."""

from tests.simulator.day import ACCOUNTS
from tests.simulator.schedule import HEARTBEAT, TIMEOUT
from tests.simulator.violation import Violation
from ydproto.enums import AlterMoney
from ydproto.errors import ErrorNo
from ydproto.generated.cluster_pb2 import PRIMARY, Command
from ydproto.generated.request_pb2 import Answer, Request, Stop, Survey
from ydproto.units import to_units

_WITHDRAWAL_REFUSALS = {
    ErrorNo.MONEY_USAGE_TOO_LOW: "withdrawals refused for money",
    ErrorNo.NOT_PROPER_TIME: "withdrawals refused for now",
}


class Administrator:
    def __init__(self, world):
        self.requests = {}
        """All that it has asked, by ID."""
        self.unanswered = {}
        """By ID: what it does once the answer has come, or None."""
        self._world = world
        self._schedule = world.schedule
        self._stop = None
        """Until it is lifted."""

    @property
    def is_done(self):
        return not self.unanswered and not self._stop

    def deposit(self):
        self._alter_money("deposit", AlterMoney.DEPOSIT, 1000)

    def withdraw(self):
        yuan = self._schedule.dice.choice([1000, 1000, 5000, 20_000])
        self._alter_money("withdrawal", AlterMoney.WITHDRAW, yuan)

    def stop(self):
        """Stops one account or everybody, asks what still works, and later lifts the stop."""
        if self._stop:
            return
        account = self._schedule.dice.choice(["", self._account()])
        self._stop = Request(account=account, stop=Stop(everyone=not account))
        self._begin("stop", self._stop, self._survey)
        self._world.safety.stops.asked(f"stop {self._stop.id}", account)

    def hear(self, server, reply):
        """As the reply leaves ydServer."""
        if reply.refusal:
            return
        answer, safety = Answer.FromString(reply.answer), self._world.safety
        request, tally = self.requests[str(reply.ticket)], self._schedule.tally
        safety.after_step(server)
        if request.alter_money.type == AlterMoney.WITHDRAW and (
            refusal := _WITHDRAWAL_REFUSALS.get(answer.error_no)
        ):
            tally[refusal] += 1
            safety.prices.told(f"operator {request.id}")
        elif answer.error_no:
            raise Violation("answer", f"the operator's request {request.id} is refused: {answer}")
        elif request.HasField("survey"):
            self._read(answer.overview, server, request)
        elif request.id not in safety.requests_with_id:
            raise Violation("uncommitted", f"{server.name} confirms request {request.id}")
        elif request.HasField("stop"):
            safety.stops.acknowledged(request)
        tally["operator's requests found to be repeats"] += answer.repeated
        delay = self._world.network.latency()
        self._schedule.after(delay, self._arrive, server, server.life, request)

    def _account(self):
        return ACCOUNTS[self._schedule.dice.choice(self._world.clients).account]

    def _alter_money(self, name, kind, yuan):
        money = {"type": kind, "amount": to_units(yuan)}
        self._begin(name, Request(account=self._account(), alter_money=money))

    def _survey(self):
        self._begin("survey", Request(account=self._stop.account, survey=Survey()), self._lift_soon)

    def _read(self, overview, server, survey):
        """As `ydctl stop` does, to choose its exit status. It asks only the latest primary."""
        safety = self._world.safety
        if survey.id in self.unanswered and server.node.log.promised >= safety.state.epoch:
            working = overview.accounts[0].working if survey.account else overview.working
            self._schedule.tally["stops with orders in doubt"] += overview.in_doubt
            if not (working or overview.in_doubt):
                safety.stops.says_none_is_left(f"stop {self._stop.id}")

    def _lift_soon(self):
        stop, schedule = self._stop, self._schedule
        duration = schedule.between(0, schedule.dice.choice([20, TIMEOUT, 2 * TIMEOUT]))
        lift = Request(account=stop.account, stop=Stop(everyone=stop.stop.everyone, lift=True))
        schedule.after(duration, self._begin, "lift", lift, self._lifted)

    def _lifted(self):
        self._stop = None

    def _begin(self, name, request, then=None):
        self._schedule.tally[f"{name}s"] += 1
        request.id = str(len(self.requests) + 1)
        self.requests[request.id], self.unanswered[request.id] = request, then
        self._ask(name, request)

    def _arrive(self, server, life, request):
        is_alive = server.life == life  # or the answer has died with it
        if is_alive and (then := self.unanswered.pop(request.id, None)):
            then()

    def _ask(self, name, request):
        if request.id not in self.unanswered:
            return
        command = Command(administer=request.SerializeToString(), ticket=int(request.id))
        command.operator = request.id  # so that the record of a refusal shows what it answers
        for server in self._world.servers:
            if server.node and server.node.role == PRIMARY:
                self._schedule.say(f"the operator asks {server.name} for {name} {request.id}")
                server.post(server.counter.admin.administer, command)
                self._world.moment("administering", server)
        self._schedule.after(HEARTBEAT, self._ask, name, request)
