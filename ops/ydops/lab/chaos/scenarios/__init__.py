"""Every scenario, by name."""

from ydops.lab.chaos.scenario import SIMULATED, Scenario
from ydops.lab.chaos.scenarios import clients, crashes, ctp, disks, links, mixed, orders, stalls

STEADY = Scenario(
    "steady",
    "Full load and no fault, for --duration: there is no failover.",
    None,
    seats=(SIMULATED,),
    is_long=True,
    duration=5,
)

_MODULES = (crashes, orders, stalls, links, disks, clients, ctp, mixed)
_FOUND = [s for module in _MODULES for s in vars(module).values() if isinstance(s, Scenario)]
SCENARIOS = {scenario.name: scenario for scenario in (*_FOUND, STEADY)}
