"""A week under a faked clock, run by `ydctl day night`, against an independent calculation.

It has a Friday night, a holiday, an expiry on each kind of exchange, and a primary that is killed
while trading and in each step of every night.
"""

import asyncio
import csv
import glob
import io
import json
import signal
import time
from dataclasses import replace
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import pytest

import ydapi
from tests.system.conftest import started
from tests.system.reckoning import LONG, SHORT, Account, Contract
from tests.system.steps import program, ydctl
from ydops.backoffice.tables.loading import read_inputs

FAKETIME = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
pytestmark = [
    pytest.mark.deploy,
    pytest.mark.timeout(600),
    pytest.mark.skipif(not FAKETIME, reason="needs Debian's libfaketime"),
]

# The week lies ahead, since certificates are not valid before they are made.
_FIRST = date.today() + timedelta(days=7 + (3 - date.today().weekday()) % 7)
THU, FRI, SAT, SUN, MON, HOLIDAY, WED, LAST, AFTER = (
    int(f"{_FIRST + timedelta(days=n):%Y%m%d}") for n in range(9)
)

CONTRACTS = {
    it.id: it
    for it in [
        Contract("rb2905", "SHFE", 10, "1", "3200", "0.1", fee="0.000023"),
        Contract("cu2812", "SHFE", 5, "10", "78000", "0.12", fee="0.00005", last_day=MON),
        Contract("m2905", "DCE", 10, "1", "3100", "0.1", lot_fee="1.5"),
        Contract("SR905", "CZCE", 10, "1", "5900", "0.08", lot_fee="3"),
        Contract("IF2812", "CFFEX", 300, "0.2", "3700", "0.12", "0.000023", "20", last_day=FRI),
        Contract("000300", "CFFEX", 0, "0.01", "3680"),
        Contract("510050", "SSE", 0, "0.001", "2.6"),
        *(
            Contract(
                name, exchange, multiple, tick, price, margin, "0", fee, last, of, strike, right
            )
            for name, exchange, multiple, tick, price, margin, fee, last, of, strike, right in [
                ("m2905-C-3100", "DCE", 10, "0.5", "40", "0", "1", MON, "m2905", "3100", "C"),
                ("rb2905P3300", "SHFE", 10, "0.5", "110", "0", "2", WED, "rb2905", "3300", "P"),
                ("SR905C6200", "CZCE", 10, "0.5", "12", "0", "1.5", WED, "SR905", "6200", "C"),
                (
                    "IO2812-C-3600",
                    "CFFEX",
                    100,
                    "0.2",
                    "95",
                    "0.12",
                    "2",
                    FRI,
                    "000300",
                    "3600",
                    "C",
                ),
                ("10009001", "SSE", 10000, "0.0001", "0.08", "0", "0", WED, "510050", "2.55", "C"),
            ]
        ),
    ]
}
OPEN, CLOSE = ydapi.Offset.OPEN, ydapi.Offset.CLOSE
# Buyer, seller, instrument, price, lots, and their offsets.
TRADES = {
    THU: [
        ("ann", "bob", "rb2905", "3211", 7, OPEN, OPEN),
        ("ann", "bob", "rb2905", "3217", 3, OPEN, OPEN),
        ("bob", "cat", "cu2812", "78130", 1, OPEN, OPEN),
        ("cat", "ann", "IF2812", "3703.4", 2, OPEN, OPEN),
        ("ann", "cat", "IO2812-C-3600", "96.2", 10, OPEN, OPEN),
        ("ann", "bob", "m2905-C-3100", "41.5", 2, OPEN, OPEN),
        ("bob", "cat", "10009001", "0.0815", 3, OPEN, OPEN),
    ],
    FRI: [
        ("cat", "bob", "rb2905P3300", "104.5", 5, OPEN, OPEN),
        ("ann", "cat", "SR905C6200", "11", 4, OPEN, OPEN),
    ],
    MON: [("bob", "ann", "rb2905", "3243", 8, CLOSE, CLOSE)],
    WED: [("cat", "ann", "m2905", "3161", 1, OPEN, CLOSE)],
    LAST: [("ann", "bob", "SR905", "5912", 2, OPEN, OPEN)],
}
# Each day changes the prices of the day before.
PRICES = {
    THU: {"rb2905": "3220", "cu2812": "78200", "IF2812": "3711.2", "000300": "3688.45"},
    FRI: {"rb2905": "3236", "IF2812": "3790.03", "000300": "3790.03", "IO2812-C-3600": "190"},
    MON: {"rb2905": "3251", "cu2812": "77950", "m2905": "3150", "m2905-C-3100": "50"},
    WED: {"rb2905": "3228", "m2905": "3158", "510050": "2.671", "SR905C6200": "0"},
    LAST: {"rb2905": "3205", "SR905": "5927", "510050": "2.66"},
}
# What the exchange draws: Monday's put is assigned early, and a writer escapes on Wednesday.
ASSIGNED = {
    FRI: [("cat", "IO2812-C-3600", 10)],
    MON: [("bob", "m2905-C-3100", 2), ("bob", "rb2905P3300", 1)],
    WED: [("bob", "rb2905P3300", 3), ("cat", "10009001", 2)],
}
REQUESTED = {WED: [("bob", "10009001", 2)]}
NAMES = "ann", "bob", "cat"
STEPS = "Using", "New orders are refused", "is closed", "Compared", "backed up"


def table(heading, rows):
    return "\n".join([heading, *(",".join(map(str, row)) for row in rows), ""])


def instruments():
    heading = (
        "InstrumentID,ExchangeID,ProductClass,VolumeMultiple,PriceTick,PreSettlementPrice,"
        "PreClosePrice,MarginRatio,ExpireDate,UnderlyingInstrID,StrikePrice,OptionsType,"
        "OpenRatioByMoney,CloseRatioByMoney,OpenRatioByVolume,CloseRatioByVolume,"
        "StrikeRatioByVolume,DeliveryRatioByVolume"
    )
    rows = []
    for it in CONTRACTS.values():
        kind = "option" if it.right else "future" if it.multiple else "underlying"
        row = [it.id, it.exchange, kind, it.multiple or 1, it.tick, it.price, it.price]
        row += [it.margin if it.margin != "0" else "", it.last_day or "", it.underlying]
        row += [it.strike if it.right else "", it.right, it.fee, it.fee, *[it.lot_fee] * 4]
        rows.append(row)
    return table(heading, rows)


class Week:
    def __init__(self, folder):
        self.folder, self.cluster = folder, None
        self.accounts = {name: Account(Decimal(2_000_000)) for name in NAMES}
        self.prices = {it.id: Decimal(it.price) for it in CONTRACTS.values()}
        self.kills = 0

    def set_clock(self, day, hour, minute=0):
        china = timezone(timedelta(hours=8))
        wanted = datetime.strptime(str(day), "%Y%m%d").replace(
            hour=hour, minute=minute, tzinfo=china
        )
        self.save("clock.new", f"+{wanted.timestamp() - time.time():.0f}").replace(
            self.folder / "clock"
        )

    def save(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name

    async def ydctl(self, *arguments):
        ran = await ydctl(self.cluster, *arguments)
        assert ran.code == 0, ran
        return ran.out

    async def export(self, what, day):
        return list(
            csv.DictReader(io.StringIO((await self.ydctl("export", what, "--day", day))[1:]))
        )

    async def kill_the_primary(self):
        now = await self.cluster.until(lambda now: now.is_whole)
        await self.cluster.kill(now.primary)
        self.cluster.start(now.primary)
        self.kills += 1

    async def trade(self, day):
        connect = self.cluster.connect
        async with connect(0) as ann, connect(1) as bob, connect(2) as cat:
            clients = dict(zip(NAMES, (ann, bob, cat), strict=True))
            assert ann.trading_day == day
            for number, (buyer, seller, name, price, lots, *offsets) in enumerate(TRADES[day]):
                if number == 0:
                    await self.kill_the_primary()
                for who, side, offset in zip((buyer, seller), (LONG, SHORT), offsets, strict=True):
                    direction = ydapi.Direction.BUY if side == LONG else ydapi.Direction.SELL
                    await clients[who].insert_order(name, direction, offset, float(price), lots)
                    terms = CONTRACTS[name], side, offset == OPEN, Decimal(price), lots
                    self.accounts[who].trade(day, *terms)
            for who, name, lots in REQUESTED.get(day, ()):
                await clients[who].exercise(name, lots)

    def send_the_files(self, day):
        """Writes what the broker's primary system sends. Returns each account's figures."""
        self.prices |= {name: Decimal(price) for name, price in PRICES[day].items()}
        listed = {name: it for name, it in CONTRACTS.items() if not 0 < it.last_day < day}
        figures = {}
        for who, account in self.accounts.items():
            exercised = {
                (name, side): lots
                for side, rows in ((SHORT, ASSIGNED), (LONG, REQUESTED))
                for whose, name, lots in rows.get(day, ())
                if whose == who
            }
            figures[who] = account.settle(day, listed, self.prices, exercised)
        for name, is_index in (("futures", False), ("indexes", True)):
            rows = [(it, self.prices[it]) for it in listed if it.isdigit() == is_index]
            self.save(f"prices-{day}-{name}.csv", table("InstrumentID,SettlementPrice", rows))
        assigned = [(who, name, "S", lots) for who, name, lots in ASSIGNED.get(day, ())]
        self.save(f"assigned-{day}.csv", table("account,InstrumentID,Direction,Volume", assigned))
        balances = [(who, it["balance"], it["margin"]) for who, it in figures.items()]
        self.save(f"funds-{day}.csv", table("AccountID,Balance,CurrMargin", balances))
        return figures

    async def night(self, kills=False):
        """Runs the night, and returns what it said. With `kills`, each step loses its primary."""
        files = {
            "prices": "prices-{day}-*",
            "assignments": "assigned-{day}",
            "reconcile": "funds-{day}",
        }
        options = [f"--{option}={self.folder}/{name}.csv" for option, name in files.items()]
        command = program("ydctl"), "-c", self.cluster.config.path, "day", "night", "--steady=0"
        night = await asyncio.create_subprocess_exec(
            *map(str, command),
            *options,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
        )
        said, steps = "", list(STEPS) if kills else []
        async for line in night.stdout:
            said += line.decode()
            if steps and steps[0] in line.decode():
                del steps[0]
                night.send_signal(signal.SIGSTOP)  # so that the kill falls into the coming step
                try:
                    await self.kill_the_primary()
                finally:
                    night.send_signal(signal.SIGCONT)
        assert (await night.wait(), steps) == (0, []), said
        return said

    async def check(self, day, figures):
        ours = {
            row["account"]: {name: Decimal(row[name]) for name in figures[row["account"]]}
            for row in await self.export("funds", day)
        }
        assert ours == figures
        lots = {name: {} for name in NAMES}
        for row in await self.export("lots", day):
            name, side = (
                row["instrument"].strip('="'),
                LONG if row["direction"] == "long" else SHORT,
            )
            key = name, side, int(row["open_date"]), Decimal(row["open_price"])
            assert key not in lots[row["account"]]
            profit = 0 if CONTRACTS[name].right else Decimal(row["accumulated_profit"])
            lots[row["account"]][key] = int(row["volume"]), profit
        assert lots == {name: account.open_lots() for name, account in self.accounts.items()}


@pytest.mark.parametrize("send_first", [False, True], ids=["commit-first", "send-first"])
async def test_a_week_runs_itself_and_settles_as_an_independent_calculation_does(
    make_cluster, tmp_path, monkeypatch, send_first
):
    week = Week(tmp_path)
    week.set_clock(THU, 9)
    monkeypatch.setenv("LD_PRELOAD", FAKETIME[0])
    monkeypatch.setenv("FAKETIME_TIMESTAMP_FILE", str(tmp_path / "clock"))
    monkeypatch.setenv("FAKETIME_NO_CACHE", "1")
    monkeypatch.setenv("FAKETIME_FORCE_MONOTONIC_FIX", "0")
    monkeypatch.setenv("FAKETIME_DONT_FAKE_MONOTONIC", "1")
    # libfaketime 0.9.10 still shifts the monotonic deadline of time.sleep, which then fails.
    sleep = "import threading, time; time.sleep = threading.Event().wait"
    monkeypatch.setenv("PYTHONPATH", str(week.save("sitecustomize.py", sleep).parent))
    tables = [
        week.save("instruments.csv", instruments()),
        week.save("holidays.csv", f"Holiday\n{HOLIDAY}\n"),
        week.save("shares.csv", "account,InstrumentID,shares\ncat,510050,30000\n"),
    ]
    accounts = table("account,password,balance", [(name, "secret", 2_000_000) for name in NAMES])
    inputs = read_inputs(tables, week.save("accounts.csv", accounts), [])
    week.cluster = make_cluster(replace(inputs, trading_day=THU), max_resend_age=600)
    week.cluster.configure(trading={"send_first": send_first})
    await started(week.cluster)

    figures = {}
    # When each trading day is traded, and the evenings after it on which there is nothing to do.
    for day, traded_at, idle, following in [
        (THU, (THU, 9), [], FRI),
        (FRI, (THU, 21), [], MON),
        (MON, (FRI, 21), [SAT, SUN], WED),
        (WED, (WED, 9), [], LAST),
        (LAST, (LAST, 9), [], AFTER),
    ]:
        if day == WED:
            week.set_clock(HOLIDAY, 16)
            assert "Nothing to do" in await week.night()
        week.set_clock(*traded_at)
        await week.trade(day)
        for evening in idle:
            week.set_clock(evening, 16)
            assert "Nothing to do" in await week.night()
        if day == LAST:
            [it] = json.loads(await week.ydctl("delivery", "list", "bob", "--json"))
            await week.ydctl("delivery", "book", "bob", it["id"], "--amount=-389750", "--fee=10")
            del week.accounts["bob"].deliveries["cu2812"]
            week.accounts["bob"].today.update(delivered=-389750, commission=10)
        figures[day] = week.send_the_files(day)
        week.set_clock(day, 16)
        assert f"Day {following} is open" in await week.night(kills=True)
        assert "Nothing to do" in await week.night()
        await week.check(day, figures[day])

    assert week.kills == 5 * (1 + len(STEPS))
    await week.cluster.settle()
    await week.ydctl("verify")
    async with week.cluster.connect(1) as bob:
        for day in figures:
            statement = await bob.fetch_statement(day)
            assert f"{figures[day]['bob']['balance']:.2f}" in statement.replace(",", "")
            traded = sum(lots for *names, _, _, lots, _, _ in TRADES[day] if "bob" in names)
            assert sum(trade.volume for trade in await bob.fetch_trades(day)) == traded
