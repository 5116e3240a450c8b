"""Puts a new local cluster on the CTP seat, with the simulated exchange's front as its broker."""

from collections.abc import Collection, Mapping
from datetime import UTC, datetime

from ydbooks.reference.sessions import holidays_in
from ydcluster import config, private
from ydcluster.config import Address, Config
from ydops.backoffice.day.calendar import trading_day
from ydops.backoffice.tables.loading import Inputs
from ydops.exchange.ctp.control import Steering
from ydops.exchange.ctp.setup import Carried, Investor, Setup, write_setup
from ydops.lab.ctp import OPERATOR, PASSWORD, build_relay, relay_environment, setup_for
from ydops.lab.scratch import Toml, toml_text
from ydproto.enums import PositionDirection
from ydproto.errors import SetupError
from ydproto.units import to_float
from ydserver.seats.ctp.library import require_binding

SEAT = "ctp"
"""The seat with the operator's login."""

OUTSIDER = "1000"
"""An investor that is no account of the cluster's, to trade against."""

_FIRST_INVESTOR = 1001
_OUTSIDERS_MONEY = 1e10


def require_ctp(is_local: bool = True) -> None:
    """Raises SetupError unless a cluster can be put on the CTP seat here."""
    if not is_local:
        raise SetupError(
            "--ctp makes a cluster on this machine, with a simulated broker.\n"
            "For real hosts, leave it out and follow docs/operators/ctp.md."
        )
    require_binding()
    relay_environment()  # to learn now whether there is a compiler


def front_of(cluster: Config) -> Steering:
    return Steering(_front_address(cluster))


def add_ctp_seats(
    cluster: Config,
    inputs: Inputs,
    *,
    own_logins: Collection[str] = (),
    options: Mapping[str, object] = {},
    switches: Mapping[str, object] = {},
) -> Config:
    """Sets up the front, the libraries and the seats of a cluster that has not yet started.

    The accounts are investors 1001, 1002 and so on. Each of `own_logins` gets a seat named for its
    investor, with a login that is limited to one session. The rest share the operator's seat.
    """
    investors = {row.id: str(n) for n, row in enumerate(inputs.accounts, _FIRST_INVESTOR)}
    address = _front_address(cluster)
    day = inputs.trading_day or trading_day(datetime.now(UTC), holidays_in(inputs.facts))
    setup = setup_for(address.port, day, inputs.instruments, _investors(inputs), **switches)
    shared = {name: it for name, it in investors.items() if name not in own_logins}
    setup.users[OPERATOR].investors = list(shared.values())
    logins: dict[str, Toml] = {
        SEAT: {"user_id": OPERATOR, "fence": "query", "investors": shared},
    }
    logins[SEAT]["market_data_address"] = str(address)
    accounts = {SEAT: list(shared)}
    for name in own_logins:
        user = investors[name]
        setup.users[user].max_sessions = 1
        logins[user], accounts[user] = {"user_id": user, "fence": "single_session"}, [name]
    write_setup(cluster.exchange.folder, setup)
    common = _write_files(cluster, setup)
    seats = {
        name: {"kind": "ctp", "address": str(address), "accounts": accounts[name]}
        | {"options": common | login | dict(options)}
        for name, login in logins.items()
    }
    with cluster.path.open("a", encoding="utf-8") as file:
        file.write(toml_text({"seats": seats}))
    return config.load(cluster.path)


def _front_address(cluster: Config) -> Address:
    host, port = cluster.exchange.address
    return Address(host, port + 1)


def _investors(inputs: Inputs) -> dict[str, Investor]:
    investors = [Investor(to_float(row.balance)) for row in inputs.accounts]
    for fact in (fact for fact in inputs.facts if fact.HasField("position")):
        held = fact.position
        instrument, is_long = (
            inputs.instruments[held.instrument],
            held.direction == PositionDirection.LONG,
        )
        price = to_float(held.open_price or held.price)
        lots = Carried(instrument.id, is_long, held.volume, price, str(held.hedge))
        investors[fact.account].lots.append(lots)
    numbered = {str(number): it for number, it in enumerate(investors, _FIRST_INVESTOR)}
    return numbered | {OUTSIDER: Investor(_OUTSIDERS_MONEY)}


def _write_files(cluster: Config, setup: Setup) -> Toml:
    """Writes the libraries and the secrets, and returns the options that every seat has."""
    folder = cluster.path.parent / "ctp"
    environment = build_relay(folder)
    private.write(folder / "password", PASSWORD.encode())
    private.write(folder / "auth-code", setup.auth_code.encode())
    return {
        "broker_id": setup.broker_id,
        "app_id": setup.app_id,
        "password_file": "ctp/password",
        "auth_code_file": "ctp/auth-code",
        "library": "ctp",
        "environment": {"LD_PRELOAD": environment["LD_PRELOAD"]},
        "hours": "always",
        "confirm_statement": True,
        "market_orders": True,
    }
