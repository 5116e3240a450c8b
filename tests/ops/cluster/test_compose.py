"""docker-compose.yml, with namespaces in place of containers and folders in place of volumes."""

import json
import re
import shlex
import subprocess
from ipaddress import ip_network
from pathlib import Path

import pytest
import yaml

from tests.ops.cluster.steps import secrets_in
from tests.system.steps import until

pytestmark = pytest.mark.deploy

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def compose():
    command = ["docker-compose", "--profile", "tools", "config"]
    return yaml.safe_load(subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout)


def words(command):
    parts = shlex.split(command) if isinstance(command, str) else command
    return [part.replace("$$", "$") for part in parts]


def test_ports_are_on_loopback_the_image_is_not_root_and_only_hosts_arbitrate(compose):
    services = compose["services"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)
    assert compose["networks"]["arbitration"]["internal"]
    inside = {name for name, one in services.items() if "arbitration" in one.get("networks", ())}
    assert inside == {"a", "b", "arb", "ydctl", "ydctl-flow"}
    unwatched = {name for name, one in services.items() if "healthcheck" not in one}
    assert unwatched == {"init", "traders", "ydctl", "ydctl-flow"}
    assert re.findall(r"(?m)^USER (\d+)", (ROOT / "Dockerfile").read_text()) == ["10001"]
    assert not any("user" in one for one in services.values())


@pytest.mark.timeout(300)
async def test_its_own_commands_make_a_watched_cluster_that_trades_and_fails_over(
    compose, machine, tmp_path
):
    services, switch = compose["services"], machine("switch", compose["networks"])
    volumes = {name: tmp_path / "volumes" / name for name in compose["volumes"]}
    for folder in volumes.values():
        folder.mkdir(parents=True)
    pools = {name: net["ipam"]["config"][0] for name, net in compose["networks"].items()}
    spare = {name: ip_network(pool["ip_range"]).hosts() for name, pool in pools.items()}
    boxes = {}
    for name in services.keys() - {"grafana"}:
        box = boxes[name] = machine(name)
        for network, given in services[name].get("networks", {}).items():
            address = (given or {}).get("ipv4_address") or next(spare[network])
            box.join(switch, network, f"{address}/{ip_network(pools[network]['subnet']).prefixlen}")
        for volume, target, mode in (text.split(":") for text in services[name]["volumes"]):
            if target.startswith("/var/lib/"):
                box.mount(volumes[volume], target, mode)

    async def until_healthy(*names):
        for name in names:
            await boxes[name].until(*words(services[name]["healthcheck"]["test"][1:]))

    async def until_prometheus_finds(query):
        ask = ("promtool", "query", "instant", "http://127.0.0.1:9090", query)
        await boxes["prometheus"].until(*ask, says="=>")

    async def until_it_trades():
        def orders():
            return (volumes["exchange"] / "exchange/audit.jsonl").read_text().count('"order"')

        before = orders()
        await until(lambda: orders() > before)

    identities = set()
    for _ in range(2):  # as at a second `docker compose up`
        ran = await boxes["init"].run(*words(services["init"]["command"]))
        assert ran.code == 0, ran.err
        identities.add((volumes["a"] / "cluster.toml").read_text())
    assert len(identities) == 1
    assert (await boxes["a"].run(*words(services["a"]["healthcheck"]["test"][1:]))).code == 1

    for name in ("exchange", "a", "b", "arb"):
        boxes[name].start(words(services[name]["command"]))
    await until_healthy("exchange", "a", "b", "arb")
    boxes["traders"].start(words(services["traders"]["command"]))
    flags = words(services["prometheus"]["command"])
    storage = f"={volumes['prometheus']}"
    boxes["prometheus"].start(["prometheus", *(re.sub("=/prometheus$", storage, f) for f in flags)])
    await until_healthy("prometheus")
    await until_prometheus_finds('sum(up{job="yd"}) == 3')
    await until_it_trades()

    ydctl = services["ydctl"]["entrypoint"]
    whole = await boxes["ydctl"].until(*ydctl, "status", "--json", says='"can_fail_over": true')
    primary = json.loads(whole)["primary"]
    boxes[primary].processes[0].kill()
    await until_prometheus_finds(f'yd_role{{role="primary",node!="{primary}"}} == 1')
    await until_it_trades()

    for command in ("day close", "day open"):
        ran = await boxes["ydctl-flow"].run(*ydctl, *command.split())
        assert ran.code == 0, ran.err
    assert list(volumes["operator"].glob("days/*/statement-trader1.txt"))

    # Grafana cannot run here, but what it is pointed at must be there for a user of its own.
    shared, grafana = volumes["monitoring"], services["grafana"]["environment"]
    provisioning = shared / Path(grafana["GF_PATHS_PROVISIONING"]).relative_to(
        "/var/lib/yd/monitoring"
    )
    (source,) = yaml.safe_load((provisioning / "datasources/prometheus.yml").read_text())[
        "datasources"
    ]
    assert (
        await boxes["traders"].run("promtool", "query", "instant", source["url"], "up")
    ).code == 0
    (provider,) = yaml.safe_load((provisioning / "dashboards/yd.yml").read_text())["providers"]
    home = grafana["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert Path(home).parent == Path(provider["options"]["path"])
    assert (await boxes["prometheus"].run("test", "-f", home)).code == 0
    assert all(path.stat().st_mode & 0o004 for path in (shared, *shared.rglob("*")))
    assert secrets_in(shared) == set()
