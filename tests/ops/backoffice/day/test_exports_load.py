"""What `ydctl export` writes loads again, as the next day's start."""

from datetime import UTC, datetime

import pytest

from tests.ops.backoffice.day.test_days import cross, today
from ydops.backoffice.day.calendar import trading_day
from ydops.backoffice.tables.loading import read_inputs
from ydproto.units import SCALE

ACCOUNTS = "account,password,balance\n007,one,1000000\n=王,two,1000000\n"
MARKET = (
    "InstrumentID,ExchangeID,VolumeMultiple,PriceTick,MarginRatio,PreSettlementPrice,ExpireDate\n"
    "m2505,DCE,10,1,10%,3000,\nrb2505,SHFE,10,1,10%,3000,\nm2505-P-2000,DCE,10,0.5,,1,\n"
    "m2505-C-2900,DCE,10,0.5,,100,{day}\n"
)
POSITIONS = (
    "account,InstrumentID,Direction,Position,OpenDate,OpenPrice,TradeID\n"
    "007,rb2505,long,3,20250310,2990,123456789012\n007,m2505-C-2900,long,2,20250311,90,2\n"
    "=王,m2505-P-2000,short,1,20250311,4,3\n"
)
PRICES = "合约,结算价\nm2505,3050\nrb2505,3020\nm2505-P-2000,0\nm2505-C-2900,150"


@pytest.mark.slow
def test_exports_give_the_balances_and_positions_that_the_next_day_starts_with(start):
    day = trading_day(datetime.now(UTC), ())
    broker = start(MARKET.format(day=day), POSITIONS, accounts=ACCOUNTS)
    assert today(broker) == day
    broker.trade(lambda first, second: cross(first, second, "rb2505", 3010, 1))
    broker.ydctl("day", "close", "--prices", broker.save("prices.csv", PRICES))
    funds, positions, lots = (
        broker.save(f"{what}.csv", broker.ydctl("export", what))
        for what in ("funds", "positions", "lots")
    )
    start_of_day = [broker.save("a.csv", ACCOUNTS), broker.save("m.csv", MARKET.format(day=""))]

    for export in (positions, lots):
        fresh = read_inputs([*start_of_day, funds, export], None, [])
        assert [each.balance // SCALE for each in fresh.accounts] == [1_003_700, 999_900]
        held = {
            (fact.account, fresh.instruments[it.instrument].id, it.direction): it
            for fact in fresh.facts
            if (it := fact.position).volume
        }
        assert {key: (it.volume, it.price // SCALE) for key, it in held.items()} == {
            (0, "m2505", 2): (2, 3050),  # from the calls, which are gone
            (0, "rb2505", 2): (4, 3020),
            (1, "rb2505", 3): (1, 3020),
            (1, "m2505-P-2000", 3): (1, 0),
        }
        said = broker.ydctl(
            "day", "open", "--dry-run", "--accounts", funds, "--instruments", export
        )
        assert "balance of" not in said
        assert "position in" not in said
    opened = [(it.open_date, it.open_price // SCALE, it.volume) for it in held[0, "rb2505", 2].lots]
    assert opened == [(20250310, 2990, 3), (day, 3010, 1)]
    assert held[0, "rb2505", 2].lots[0].trade_id == 123456789012

    rates = broker.save("rates.csv", "客户号,合约,保证金率(%)\n007,rb2505,8")
    said = broker.ydctl("day", "open", "--instruments", rates)
    assert "rates.csv: margin of rb2505 8% for 007 alone" in said
    assert "WARNING: margin of rb2505 8% is below the exchange's 10%" in said
