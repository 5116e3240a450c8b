"""Fills, busts and corrections, with failovers that cut the flow anywhere."""

import random

import pytest

from tests.server.seats.fix.script import Script, execution
from ydproto.generated.seat_pb2 import Report

VOLUME = 12


class Venue:
    """It resends its reports, and passes over its other messages."""

    def __init__(self, fix):
        self.fix = fix
        self.log = {}
        self.trades = {1: {}, 2: {}}
        self.left = dict.fromkeys(self.trades, VOLUME)

    def report(self, id, kind, more=""):
        cum, left = sum(self.trades[id].values()), self.left[id]
        more = "|".join(filter(None, [more, f"151={left}"]))
        text = execution(id, kind, "1" if left else "2", cum, more, f"E{self.fix.number}")
        self.log[self.fix.number + 1] = text
        self.fix.hear(text)

    def act(self, dice):
        id = dice.choice(list(self.trades))
        trades, name, lots = self.trades[id], f"E{self.fix.number}", dice.randint(1, 3)
        kind = dice.choice("FFGH" if trades else "F")
        if kind == "F" and (lots := min(lots, self.left[id])):
            trades[name], self.left[id] = lots, self.left[id] - lots
            self.report(id, kind, f"32={lots}|31=3200")
        elif kind != "F":
            del trades[old := dice.choice(list(trades))]
            trades |= {name: lots} if kind == "G" else {}
            self.report(id, kind, f"19={old}|32={lots}|31=3190")

    def take_logon(self):
        fix = self.fix
        fix.connect().hear("35=A|98=0|108=5")
        while (number := fix.expected) < fix.number:
            fix.hear_again(self.log.get(number, f"35=4|123=Y|36={number + 1}"), number)
        fix.answer_test()
        for id in self.trades:
            self.report(id, "I")
        assert fix.application.is_open


def booked(fix, id):
    trades = {}
    for report in (report for report in fix.rig.flow if report.local_id == id):
        if report.kind == Report.TRADE:
            trades[report.trade_id] = report.volume
        elif report.kind == Report.TRADE_BUSTED:
            del trades[report.trade_id]
            trades |= {report.new_trade_id: report.volume} if report.new_trade_id else {}
    return list(trades.values())


@pytest.mark.parametrize("seed", range(20))
def test_the_books_end_as_the_venues(seed, caplog):
    dice, fix = random.Random(seed), Script().open()
    venue = Venue(fix)
    for id in venue.trades:
        fix.place(id, volume=VOLUME)
    for _ in range(8):
        # The logon has committed, and so have the two orders' first reports.
        committed = next(r.number for r in reversed(fix.rig.flow) if r.kind == Report.MEMO)
        for _ in range(dice.randint(0, 6)):
            venue.act(dice)
        del fix.rig.flow[dice.randint(max(committed, 4), len(fix.rig.flow)) :]
        venue.take_logon()
    assert {id: booked(fix, id) for id in venue.trades} == {
        id: list(trades.values()) for id, trades in venue.trades.items()
    }
    assert not caplog.text and not fix.troubles()
