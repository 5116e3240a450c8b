"""The threaded API, under the names of YD's Python module. See docs/traders/threaded-api.md."""

import time

from ydapi.client import Client
from ydapi.threaded import queries, requests
from ydapi.threaded.face import Face, reads, responds, sends, waits

__all__ = ["YDApi", "nano_timestamp", "version"]

_BEGAN = time.monotonic_ns()


def version() -> str:
    """This library's release."""
    from importlib import metadata  # slow to import, and seldom needed

    return metadata.version("yd-oms")


def nano_timestamp() -> int:
    """Nanoseconds since ydapi was imported."""
    return time.monotonic_ns() - _BEGAN


class YDApi(Face):
    """Every method can be called from any thread, and from inside a callback."""

    insert_order = sends(requests.insert_order)
    cancel_order = sends(requests.cancel_order)
    insert_quote = sends(requests.insert_quote)
    cancel_quote = sends(requests.cancel_quote)
    insert_multi_orders = sends(requests.insert_multi_orders)
    cancel_multi_orders = sends(requests.cancel_multi_orders)
    insert_multi_quotes = sends(requests.insert_multi_quotes)
    cancel_multi_quotes = sends(requests.cancel_multi_quotes)
    auto_create_dce_comb_position = sends(requests.auto_create_dce_comb_position)
    subscribe = sends(requests.subscribe)
    unsubscribe = sends(requests.unsubscribe)

    change_password = responds(0, requests.change_password)
    set_trading_right = responds(1, requests.set_trading_right)
    alter_money = responds(2, requests.alter_money)
    select_connections = responds(3, requests.select_connections)
    update_margin_rate = responds(5, requests.update_margin_rate)
    update_spot_position = responds(6, requests.update_spot_position)
    update_message_commission = responds(9, requests.update_message_commission)

    trading_day = reads(lambda client: client.trading_day)
    session_id = reads(lambda client: client.session_id)
    is_connected = reads(lambda client: client.is_connected)
    is_caught_up = reads(lambda client: client.is_caught_up)
    trouble = reads(lambda client: client.trouble)
    udp_address = reads(lambda client: client.udp_address)
    xtcp_address = reads(lambda client: client.xtcp_address)
    disconnect = reads(Client.disconnect)
    next_order_ref = reads(queries.next_order_ref)
    set_order_ref_rule = reads(Client.set_order_ref_rule)

    my_account = reads(queries.my_account)
    get_order = reads(queries.get_order)
    get_quote = reads(queries.get_quote)
    get_quote_derived_order = reads(queries.get_quote_derived_order)
    find_orders = reads(queries.find_orders)
    find_quotes = reads(queries.find_quotes)
    find_trades = reads(queries.find_trades)
    find_positions = reads(queries.find_positions)
    find_spot_positions = reads(queries.find_spot_positions)
    find_comb_position_details = reads(queries.find_comb_position_details)
    get_comb_position_detail = reads(queries.get_comb_position_detail)
    pre_positions = reads(queries.pre_positions)
    held_orders = reads(lambda client: client.held_orders)
    statement = reads(lambda client: client.statement)
    statement_confirmed_at = reads(lambda client: client.statement_confirmed_at)

    exchanges = reads(lambda client: list(client.exchanges.values()))
    products = reads(lambda client: list(client.products.values()))
    instruments = reads(lambda client: list(client.instruments.values()))
    comb_position_defs = reads(lambda client: list(client.combinations.values()))
    get_exchange = reads(queries.get_exchange)
    get_product = reads(queries.get_product)
    get_instrument = reads(queries.get_instrument)
    get_comb_position_def = reads(queries.get_comb_position_def)
    get_marketdata = reads(queries.get_marketdata)
    get_request_for_quote = reads(queries.get_request_for_quote)
    trading_status = reads(Client.trading_status)
    system_params = reads(queries.system_params)
    get_system_param = reads(queries.get_system_param)

    general_risk_params = reads(lambda client: client.risk_rules)
    message_commission_rates = reads(lambda client: client.message_rates)
    account_exchange_info = reads(queries.account_exchange_info)
    account_product_info = reads(queries.account_product_info)
    account_instrument_info = reads(queries.account_instrument_info)
    margin_rate = reads(queries.margin_rate)
    commission_rate = reads(queries.commission_rate)
    get_margin = reads(queries.get_margin)
    estimate_commission = reads(queries.estimate_commission)
    get_comb_position_margin = reads(Client.combination_margin)
    comb_position_def_available = reads(queries.comb_position_def_available)
    recalc_margin_profit = reads(Client.recalculate)
    recalc_position_market_value = reads(Client.recalculate)

    accounts = waits(requests.accounts)
    get_account = waits(requests.get_account)
    account_summary = waits(requests.get_account)
    cancel_all = waits(requests.cancel_all)
    insert_conditional_order = waits(requests.insert_conditional_order)
    park_order = waits(requests.park_order)
    park_cancel = waits(requests.park_cancel)
    protect = waits(requests.protect)
    modify_held = waits(requests.modify_held)
    pause_held = waits(requests.pause_held)
    resume_held = waits(requests.resume_held)
    remove_held = waits(requests.remove_held)
    confirm_statement = waits(Client.confirm_statement)
    set_account = waits(Client.set_account)
    set_app = waits(Client.set_app)
    stop_trading = waits(Client.stop_trading)
    resume_trading = waits(Client.resume_trading)
    clear_missing_order = waits(Client.clear_missing_order)
    survey = waits(Client.survey)

    _packet_header = reads(queries.get_client_packet_header)

    def get_client_packet_header(self, packet_type: int, version: int = 0) -> bytes:
        """Empty on failure."""
        return self._packet_header(packet_type, version) or b""
