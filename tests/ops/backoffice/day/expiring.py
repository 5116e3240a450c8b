"""A server without I/O on the last day of the sample options, and the steps of its nights."""

from tests.server import day
from tests.server.rig import Rig
from ydbooks.reference.terms import copy_of
from ydops.backoffice.day.carry_over import after_files, carry_over
from ydops.backoffice.day.records import day_parts, opening_facts
from ydops.backoffice.tables.loading import Inputs, load, read_tables
from ydproto import releases
from ydproto.generated.request_pb2 import EndDay
from ydproto.units import to_units
from ydserver.past.replay import Keep, Replay

OPTIONS = day.CALL, day.PUT, day.HIGHER_CALL


def on_the_last_day(*facts, of=OPTIONS, **settings):
    instruments = [copy_of(each) for each in day.INSTRUMENTS]
    for ref in of:
        instruments[ref].expire_date, instruments[ref].days_to_expiry = day.TODAY, 0
    return Rig(facts, instruments=instruments, **settings)


def replayed(rig):
    replay = Replay(Keep.TRADE_NOTICES)
    replay.take(rig.disk.batches)
    return replay.today


def end_day(rig, prices=None, **more):
    rig.ydctl(close_day=True)
    prices = {name: to_units(price) for name, price in (prices or {}).items()}
    return rig.ydctl(end_day=EndDay(prices=prices, **more))


def next_day(rig, *files, rules=releases.RULES):
    """Opens the next day as `ydctl day open` does, and returns its notes."""
    ended = replayed(rig)
    tomorrow = ended.trading_day + 1
    carried = carry_over(ended, tomorrow)
    loaded = after_files(carried, load(read_tables(files), carried), rules)
    facts = opening_facts(Inputs(loaded.instruments, loaded.accounts, facts=loaded.facts), tomorrow)
    rig.exchange.open_day(tomorrow)
    for part in day_parts(tomorrow, facts, rules):
        part.revision = ended.day.revision
        assert rig.ydctl(open_day=part).error_no == 0
    return loaded.notes
