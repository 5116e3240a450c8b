"""The whole judgement of a load that had an operator."""

from collections.abc import Sequence

from ydops.lab import promises
from ydops.lab.chaos.checks import funds, money, stops
from ydops.lab.chaos.checks.accounting import Tables
from ydops.lab.chaos.checks.evidence import Evidence


def judge(
    evidence: Evidence, tables: Tables, near_their_funds: Sequence[str], unhealed: str = ""
) -> promises.Verdict:
    wrong_money = list(money.wrong_money(evidence, tables))
    rules = [funds.check(evidence, tables, near_their_funds), stops.check(evidence)]
    return promises.check(evidence.stories, evidence.events, unhealed, wrong_money, rules)
