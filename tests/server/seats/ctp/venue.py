"""The simulated exchange's CTP front as a conformance venue, through the real binding."""

from ydcluster.config import Address, SeatConfig
from ydops.exchange import audit
from ydops.lab.ctp import PASSWORD, TRADING_DAY
from ydproto.generated.seat_pb2 import SeatOrder
from ydproto.units import to_float, to_units
from ydserver.seats.ctp.seat import CtpKind

SAMPLE = SeatOrder(
    account="trader1",
    instrument="rb2505",
    exchange="SHFE",
    hedge=1,
    price=to_units(3200),
    trading_day=TRADING_DAY,
)


def options_for(folder, **changes):
    if not (folder / "password").exists():
        (folder / "password").write_text(PASSWORD)
        (folder / "auth_code").write_text("0" * 16)
    return {
        "broker_id": "9999",
        "user_id": "1001",
        "password_file": "password",
        "app_id": "yd_test",
        "auth_code_file": "auth_code",
        "fence": "query",
        "confirm_statement": True,
        "hours": "always",
        "answer_timeout": 30,
        "retry_interval": 0.05,
        **changes,
    }


class CtpVenue:
    def __init__(self, front, folder, **options):
        self.front, self.folder, self.kinds = front, folder, []
        self.options = options_for(folder, environment=front.environment, **options)
        self.accounts = ("trader1",)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for kind in self.kinds:
            kind.close()

    def kind(self):
        address, rest = (
            Address(*self.front.address),
            {"options": self.options, "folder": self.folder},
        )
        self.kinds.append(CtpKind(SeatConfig("oms", address, "ctp", (), self.accounts, **rest)))
        return self.kinds[-1]

    def order(self):
        return SAMPLE

    async def fill(self, order, lots):
        terms = {"LimitPrice": to_float(order.price), "Direction": str(1 - order.direction)}
        self.front.place("1002", InstrumentID=order.instrument, VolumeTotalOriginal=lots, **terms)

    def times_received(self, order):
        orders = [e for e in audit.read(self.front.audit) if isinstance(e, audit.Order)]
        return sum(e.local_id == order.local_id and "1002" not in e.account for e in orders)
