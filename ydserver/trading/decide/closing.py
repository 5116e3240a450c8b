"""Closing a trading day, and opening the next. Each step may be asked for again, harmlessly."""

from ydproto import releases
from ydproto.errors import ErrorNo
from ydproto.generated.flow_pb2 import Record
from ydproto.generated.request_pb2 import DAY_ENDED, DAY_OPEN, Answer, CancelAll, DayPart
from ydproto.units import MAX_PRICE
from ydserver.records import has_unknown_fields
from ydserver.trading.apply import sweeps
from ydserver.trading.decide import unbooked
from ydserver.trading.decide.case import Case, Refused
from ydserver.trading.decide.traders import sweep

MAX_PART_BYTES = 300 * 1024

_MAX_EXCHANGE_REF = 127


def close_day(case: Case) -> None:
    case.decided.answer.repeated = case.day.stage != DAY_OPEN
    if not case.day.is_ending:
        case.decided.day_closing = True
        sweep(case, None, CancelAll())


def end_day(case: Case) -> None:
    day, wanted = case.day, case.request.end_day
    if day.is_ending:
        case.decided.answer.repeated = True
        return
    if day.stage == DAY_OPEN:
        raise Refused(ErrorNo.NOT_PROPER_TIME, "the day is not closing")
    if not wanted.force and (waiting := case.state.outstanding + len(day.owed_trades)):
        raise Refused(ErrorNo.NOT_PROPER_TIME, f"{waiting} requests still wait for an exchange")
    if not wanted.force:
        case.require_all_orders_known()
    if not wanted.force and (count := unbooked.moving_money(case.state)):
        reason = f"{count} of the exchange's reports are not booked; see ydctl unbooked list"
        raise Refused(ErrorNo.REPORT_NOT_BOOKED, reason)
    if any(abs(price) > MAX_PRICE for price in wanted.prices.values()):
        raise Refused(ErrorNo.FIELD_ERROR, "a settlement price is out of range")
    ended, case.decided.at_once = case.decided.day_ended, sweeps.AT_ONCE
    ended.SetInParent()
    for instrument in day.catalog.instruments:
        is_priced = instrument.ref in day.marks or instrument.ref in day.catalog.ticks
        last = day.catalog.contract(instrument.ref).last if is_priced else None
        if instrument.id in wanted.prices:
            ended.prices.append(wanted.prices[instrument.id])
        elif last is not None:
            ended.prices.append(last)
        else:
            ended.prices.append(instrument.pre_settlement)
            if not instrument.HasField("pre_settlement"):
                ended.unpriced.append(instrument.ref)


def open_day(case: Case) -> tuple[Record | None, Answer]:
    part, day, coming = case.request.open_day, case.day, case.state.next_day
    is_coming = part.fingerprint == coming.fingerprint
    if part.fingerprint == day.fingerprint or (is_coming and 0 < part.part < coming.parts):
        return None, Answer(repeated=True)
    if day.stage != DAY_ENDED or part.trading_day <= day.trading_day:
        reason = f"day {day.trading_day} must have ended, and the next must be later"
    elif part.revision != day.revision:
        reason = "an account has changed since the next day was worked out"
    elif part.part and not (is_coming and part.part == coming.parts):
        reason = "the parts of the next day are out of order"
    elif trouble := _trouble_in(case, part):
        reason = f"part {part.part} of the next day {trouble}"
    else:
        return Record(day_part=part), Answer()
    return None, Answer(error_no=ErrorNo.NOT_PROPER_TIME, reason=reason)


def _trouble_in(case: Case, part: DayPart) -> str:
    """A record that cannot be applied would stop every ydServer, at every start."""
    if not part.fingerprint or part.part >= part.parts or part.ByteSize() > MAX_PART_BYTES:
        return "is malformed"
    if has_unknown_fields(part):
        return "holds what the primary's release does not know; use the ydctl of that release"
    if part.rules and not 1 < part.rules <= releases.rules_at(case.state.level):
        return f"has rules {part.rules}, which feature level {case.state.level} does not allow"
    coming = case.state.next_day
    counts = len(coming.traders), len(coming.catalog.instruments), len(coming.catalog.combinations)
    accounts, instruments, combinations = counts if part.part else (0, 0, 0)
    listed = list(coming.catalog.instruments) if part.part else []
    for fact in part.facts:
        kind = fact.WhichOneof("kind")
        if kind == "instrument":
            is_sound = fact.instrument.ref == instruments and not accounts
            is_sound &= 0 <= fact.instrument.exchange_ref <= _MAX_EXCHANGE_REF
            instruments += 1
            listed.append(fact.instrument)
        elif kind == "opened":
            is_sound = fact.HasField("account") and fact.opened.ref == fact.account == accounts
            accounts += 1
        elif kind == "combination":
            legs = fact.combination.left.instrument, fact.combination.right.instrument
            is_sound = fact.combination.ref == combinations
            is_sound &= all(0 <= leg < instruments for leg in legs)
            combinations += 1
        elif kind in ("position", "shares"):
            is_sound = 0 <= getattr(fact, kind).instrument < instruments
        else:
            is_sound = kind != "combined" or 0 <= fact.combined.combination < combinations
        if not is_sound or (fact.HasField("account") and not 0 <= fact.account < accounts):
            return f"has a {kind} that names what is not there"
    # An underlying may come after its option, so only now is it sure to be missing.
    is_listed = accounts or part.part + 1 == part.parts
    for it in listed if is_listed else ():
        if not all(0 <= ref < instruments for ref in (it.underlying, *it.legs)):
            return f"has an instrument, {it.id[:64]!r}, that names what is not there"
    return ""
