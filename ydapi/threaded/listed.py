"""YD's look-ups in the market, the rates and the limits."""

from ydapi.client import Client
from ydapi.errors import Rejected
from ydapi.events import QuoteRequest
from ydapi.reference import Combination, Exchange, Instrument, Product
from ydapi.requests import NewOrder
from ydapi.terms import FeeRate, MarginRate
from ydapi.threaded.records import Record, marketdata, plain
from ydapi.threaded.sending import require_own
from ydapi.views import DIRECTIONS, HEDGES, OFFSETS
from ydproto.enums import OrderFlag, TradingRight
from ydproto.errors import ErrorNo


def get_exchange(client: Client, exchange: str) -> Exchange | None:
    return client.exchanges.get(exchange)


def get_product(client: Client, product: str) -> Product | None:
    return client.products.get(product)


def get_instrument(client: Client, instrument: str) -> Instrument | None:
    return client.instruments.get(instrument)


def get_comb_position_def(client: Client, comb_position_def: str) -> Combination | None:
    return client.combinations.get(comb_position_def)


def get_request_for_quote(client: Client, instrument: str) -> QuoteRequest | None:
    return client.quote_requests.get(instrument)


def get_marketdata(client: Client, instrument: str) -> Record | None:
    return marketdata(client, instrument) if instrument in client.instruments else None


def system_params(client: Client) -> list[Record]:
    return [Record(name=n, target=t, value=value) for (n, t), value in client.parameters.items()]


def get_system_param(client: Client, name: str, target: str = "") -> Record | None:
    return next((p for p in system_params(client) if (p.name, p.target) == (name, target)), None)


def get_client_packet_header(client: Client, packet_type: int, version: int = 0) -> bytes:
    try:
        return client.packet_header(packet_type, version)
    except ValueError as error:
        raise Rejected("the header", ErrorNo.FIELD_ERROR, reason=str(error)) from None


def margin_rate(client: Client, instrument: str, hedge: int = 1, account: str = "") -> MarginRate:
    require_own(client, account)
    return client.margin_rate(instrument, HEDGES[hedge])


def commission_rate(client: Client, instrument: str, hedge: int = 1, account: str = "") -> FeeRate:
    require_own(client, account)
    return client.fee_rate(instrument, HEDGES[hedge])


def get_margin(
    client: Client, instrument: str, action: int, price: float, hedge: int = 1, account: str = ""
) -> float:
    require_own(client, account)
    return client.margin_per_lot(instrument, DIRECTIONS[action], price, HEDGES[hedge])


def estimate_commission(
    client: Client,
    instrument: str,
    action: int,
    open_close: int,
    price: float,
    volume: int = 1,
    hedge: int = 1,
) -> float:
    side = DIRECTIONS[action], OFFSETS[open_close]
    return client.estimate_commission(instrument, *side, price, volume, HEDGES[hedge])


def comb_position_def_available(client: Client, comb_position_def: str, volume: int = 1) -> bool:
    try:
        flag = OrderFlag.COMBINATION
        client.check_order(NewOrder(combination=comb_position_def, volume=volume, flag=flag))
    except Rejected:
        return False
    return True


def account_exchange_info(client: Client, exchange: str, account: str = "") -> Record | None:
    require_own(client, account)
    return _info(client, exchange=exchange) if exchange in client.exchanges else None


def account_product_info(client: Client, product: str, account: str = "") -> Record | None:
    require_own(client, account)
    return _info(client, product=product) if product in client.products else None


def account_instrument_info(client: Client, instrument: str, account: str = "") -> Record:
    require_own(client, account)
    info = _info(client, instrument=instrument)
    info.trading_right = int(client.trading_right(instrument))
    info.message_count = client.message_count(instrument)
    return info


def _info(client: Client, **level: str) -> Record:
    ((kind, name),) = level.items()
    rights = [right.right for right in client.rights if getattr(right, kind) == name]
    return Record(
        **level,
        account=client.account.id,
        trading_right=int(max(rights, default=TradingRight.ALLOW)),
        limits=plain([each for each in client.limits if getattr(each, kind) == name], client),
    )
