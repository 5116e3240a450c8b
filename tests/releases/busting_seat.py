"""A simulated seat whose exchange can take a trade back, for make_fixture.py.

The report of an external order for the account BUST becomes a bust. The order's price is the
trade's ID, and its `detail_id`, if it has one, the corrected price.
"""

from ydproto.generated.seat_pb2 import Report
from ydproto.units import SCALE
from ydserver.seats.simulated import SimulatedKind

BUST = "bust"


class BustingKind(SimulatedKind):
    busts_trades = True

    async def connect(self):
        seat = await super().connect()
        receive = seat.receive

        async def receive_with_busts():
            news = await receive()
            return news._replace(reports=[_rewritten(report) for report in news.reports])

        seat.receive = receive_with_busts
        return seat


def _rewritten(report):
    if report.order.account != BUST:
        return report
    bust = Report(number=report.number, kind=Report.TRADE_BUSTED, time=report.time, memo=b"bust")
    bust.trade_id = report.order.price // SCALE
    if report.order.detail_id:
        bust.new_trade_id = 10**6 + bust.trade_id
        bust.price, bust.volume = report.order.detail_id * SCALE, 1
    return bust
