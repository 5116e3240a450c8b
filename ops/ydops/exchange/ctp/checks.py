"""What the broker refuses before it reaches the exchange. Each check raises Refusal."""

from ydops.exchange.ctp.broker import Account, Broker
from ydops.exchange.ctp.catalog import TWO_POSITIONS, Contract
from ydops.exchange.ctp.instructions import (
    EXERCISE,
    ORDER,
    QUOTE,
    Kind,
    legs_of,
    request_of,
    sides_of,
)
from ydops.exchange.ctp.wire import Fields, Refusal


def check_insert(broker: Broker, account: Account, kind: Kind, fields: Fields) -> None:
    contract = broker.contracts.get(fields.get("InstrumentID", ""))
    if contract is None or fields.get("ExchangeID", "") not in ("", contract.exchange):
        raise Refusal(16)
    request_of(kind, fields, contract, int(broker.day))
    if kind is EXERCISE:
        held = account.holdings.closed_by(
            contract, False, fields["OffsetFlag"], fields["HedgeFlag"]
        )
        if fields["Volume"] > sum(position.volume for position in held):
            raise Refusal(30)
    for order in sides_of(fields) if kind is QUOTE else [fields] if kind is ORDER else []:
        for leg, buys, offset in legs_of(order, contract):
            if offset == "0":
                _check_money(broker, account, broker.contracts[leg], buys, order)
            else:
                _check_lots(account, broker.contracts[leg], buys, offset, order)


def check_cancel(broker: Broker, kind: Kind, fields: Fields) -> None:
    if fields.get("ActionFlag") != "0":
        raise Refusal(23)
    target = broker.find(kind, fields)
    if target is None:
        raise Refusal(25)
    if target.is_finished:
        raise Refusal(26)
    if target.state == "a" and target.contract.exchange == "CZCE":
        raise Refusal(157)


def _check_money(
    broker: Broker, account: Account, leg: Contract, buys: bool, order: Fields
) -> None:
    price = leg.pre_settlement or order.get("LimitPrice", 0.0)
    needed = leg.margin(buys, price, order["VolumeTotalOriginal"])
    if needed > account.holdings.funds(broker.marks)["Available"]:
        raise Refusal(31)


def _check_lots(account: Account, leg: Contract, buys: bool, offset: str, order: Fields) -> None:
    """Refuses a close of more lots than the investor's other working orders leave."""
    closed_by = account.holdings.closed_by
    positions = closed_by(leg, buys, offset, order["CombHedgeFlag"][0])
    free = sum(position.volume for position in positions)
    for other in account.live:
        # A quote's sides do not count, since the next quote replaces them.
        if positions and other.kind is ORDER and not other.quote:
            for name, its_buys, its_offset in legs_of(other.fields, other.contract):
                if name == leg.id and its_buys == buys and its_offset != "0":
                    hedge = other.fields["CombHedgeFlag"][0]
                    if any(it is positions[0] for it in closed_by(leg, buys, its_offset, hedge)):
                        free -= other.fields["VolumeTotal"]
    if order["VolumeTotalOriginal"] > free:
        raise Refusal(30 if leg.exchange not in TWO_POSITIONS else 50 if offset == "3" else 51)
