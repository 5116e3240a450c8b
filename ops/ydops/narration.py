"""Each kind of record, in words."""

from collections.abc import Callable, Iterator
from typing import Any

from ydproto.errors import describe

Fields = dict[str, Any]
"""A record as `ydctl flow --json` shows it."""

_Teller = Callable[[Fields], Iterator[str]]


def narrate(kind: str, fields: Fields) -> Iterator[str]:
    """A line for the record, and an indented one for each thing in it."""
    for number, line in enumerate(_tell(kind, fields)):
        # Clients choose some of this text, and it goes to a terminal.
        yield "  " * bool(number) + "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


def _tell(kind: str, fields: Fields) -> Iterator[str]:
    words = WORDS.get(kind, "a record of a later release")
    first, *rest = [words.format(**fields)] if isinstance(words, str) else words(fields)
    error_no = fields.get("error_no") or fields.get("answer", {}).get("error_no")
    yield f"{first}: {describe(error_no)}" if error_no else first
    yield from rest


def _listed(value: Any) -> str:
    """Whatever is set, by name."""
    if isinstance(value, list):
        return " ".join(map(_listed, value))
    if not isinstance(value, dict):
        return str(value)
    parts = [(name.replace("_", " "), each) for name, each in value.items() if each]
    return ", ".join(
        f"{name} ({_listed(each)})" if isinstance(each, dict) else f"{name} {_listed(each)}"
        for name, each in parts
    )


def _order(it: Fields) -> Iterator[str]:
    source = "entered by {account} as ref {order_ref}"
    if it["recovered"]:
        source = "of {account}, ref {order_ref}, is recovered from the seat"
    elif it["external_id"]:
        source = "of {account} was placed through another system, as {external_id}"
    words = "order {local_id} " + source + ": {direction} {offset} {volume} {instrument} at {price}"
    extras = {name: each for name, each in it.get("extras", {}).items() if each != "normal"}
    yield ", ".join(filter(None, (words.format(**it), str(it["type"]), _listed(extras))))


def _quote(it: Fields) -> Iterator[str]:
    sides = [it[side] for side in ("bid", "ask") if it.get(side, {}).get("local_id")]
    yield f"quote {sides[0]['local_id']} is entered" if sides else "an empty quote is entered"
    for side in sides:
        yield from _tell("order_entered", side)


def _cancel(it: Fields) -> Iterator[str]:
    what = "quote" if it["is_quote"] else "order"
    which = f"the exchange's {what} {it['sys_id']}"
    if it["local_id"]:
        which = f"{what} {it['local_id']}"
    elif it["group"]:
        which = f"the {what} with ref {it['order_ref']} in group {it['group']}"
    yield f"{it['account']} asks to cancel {which}"


def _cancel_refused(it: Fields) -> Iterator[str]:
    yield f"the cancel of {'quote' if it['is_quote'] else 'order'} {it['local_id']} is refused"


def _traded(it: Fields) -> Iterator[str]:
    leg = f" {it['leg']}" if "leg" in it else ""
    words = "order {local_id} traded {volume}{of} at {price}, commission {commission}"
    yield words.format(of=leg, **it)


def _busted(it: Fields) -> Iterator[str]:
    yield f"the exchange takes back trade {it['trade_id']} of seat {it['seat']}"
    if "corrected" in it:
        yield f"in its place, {next(_traded(it['corrected']))}"


def _skipped(it: Fields) -> Iterator[str]:
    report = it.get("report", {})
    words = f"report {report.get('number')} of seat {report.get('seat')}"
    words += " waits for an operator" if "unbooked" in it else " changes nothing"
    yield f"{words}: {it['reason']}" if it["reason"] else words


def _marks(it: Fields) -> Iterator[str]:
    prices = (f"{mark['instrument']} {mark.get('last', '-')}" for mark in it["marks"])
    yield f"the last prices are {', '.join(prices)}"


def _held(it: Fields) -> Iterator[str]:
    held = it.get("held", {})
    terms = {name: held.get(name) for name in ("cancels", "trigger", "protection", "stage")}
    order = ""
    if held.get("volume"):
        order = "{direction} {offset} {volume} {instrument} at {price}, ".format(**held)
    name = f"held order {held.get('id')} of {it['account']}"
    yield f"{name} is {held.get('state')}: {order}{_listed(terms)}"
    for part in ("order", "cancel"):
        if part in it:
            yield from _tell(f"{part}_entered", it[part])


def _facts(facts: list[Fields]) -> Iterator[str]:
    for fact in facts:
        whose = f"for {fact['account']}, " if "account" in fact else ""
        for kind, it in fact.items():
            if kind != "account":
                yield f"{whose}{kind.replace('_', ' ')}: {_listed(it)}"


def _day_part(it: Fields) -> Iterator[str]:
    last = ", and it opens" if it["part"] + 1 == it["parts"] else ""
    yield f"trading day {it['trading_day']} has part {it['part'] + 1} of {it['parts']}{last}"
    yield from _facts(it["facts"])


def _decided(it: Fields) -> Iterator[str]:
    about = f" for {it['about']}" if it["about"] else ""
    under = f", as request {it['id']}" if it["id"] else ""
    yield f"{it['by']} asks for {it['what']}{about}{under}"
    if reason := it.get("answer", {}).get("reason"):
        yield reason
    yield from _facts(it["facts"])
    if "held" in it:
        yield from _held(it["held"])
    if "ranked" in it:
        ranked = it["ranked"]
        yield f"the seats of {ranked['exchange']} are ranked {_listed(ranked['connections'])}"
    if "clearing" in it:
        yield f"missing order {it['clearing']} is to be cleared"
    if resolved := it.get("resolved"):
        which = f"unbooked report {resolved['id']}" if resolved["id"] else "every unbooked report"
        outcome = "booked" if "trade" in resolved else "dismissed"
        yield f"{which} is {outcome}" + (f": {resolved['note']}" if resolved["note"] else "")
        for part, kind in (("order", "order_entered"), ("trade", "traded")):
            if part in resolved:
                yield from _tell(kind, resolved[part])
    if it["day_closing"]:
        yield "the day is closing"
    if "day_ended" in it:
        yield "the day has ended, and what still worked has expired"
    if "sweep" in it:
        filters = _listed(it["sweep"].get("filters", {}))
        whose = it["sweep"].get("account", "every account")
        yield f"the working orders of {whose} are cancelled" + (f": {filters}" if filters else "")


WORDS: dict[str, str | _Teller] = {
    "order_entered": _order,
    "order_updated": "order {local_id} is {status}, with {traded} traded",
    "order_missing": "order {local_id} is missing: the exchange has not answered",
    "traded": _traded,
    "trade_busted": _busted,
    "quote_entered": _quote,
    "quote_answered": "the exchange answers quote {local_id}",
    "cancel_entered": _cancel,
    "cancel_refused": _cancel_refused,
    "report_skipped": _skipped,
    "held_changed": _held,
    "ticks_watched": "the held orders have seen the ticks of seat {seat} up to {number}",
    "decided": _decided,
    "day_part": _day_part,
    "local_ids_skipped": "local IDs up to {last_local_id} are skipped: a seat is out of reach",
    "level_raised": "the feature level is now {level}",
    "marks": _marks,
    "client_joined": "{account} logs in as client {client}",
    "client_returned": "a client asks to resume",
    "seat_logged_on": "seat {seat} has logged on",
    "epoch_started": "{node} becomes the primary: {reason}",
    "primary_forced": "the operator forces {node} to be the primary",
}
