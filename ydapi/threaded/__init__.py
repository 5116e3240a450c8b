"""The threaded API, under the names of YD's Python module. See docs/traders/threaded-api.md."""

import time

from ydapi.client import Client
from ydapi.threaded import asking, finding, listed, sending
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

    insert_order = sends(sending.insert_order)
    cancel_order = sends(sending.cancel_order)
    insert_quote = sends(sending.insert_quote)
    cancel_quote = sends(sending.cancel_quote)
    insert_multi_orders = sends(sending.insert_multi_orders)
    cancel_multi_orders = sends(sending.cancel_multi_orders)
    insert_multi_quotes = sends(sending.insert_multi_quotes)
    cancel_multi_quotes = sends(sending.cancel_multi_quotes)
    auto_create_dce_comb_position = sends(sending.auto_create_dce_comb_position)
    subscribe = sends(sending.subscribe)
    unsubscribe = sends(sending.unsubscribe)

    change_password = responds(0, asking.change_password)
    set_trading_right = responds(1, asking.set_trading_right)
    alter_money = responds(2, asking.alter_money)
    select_connections = responds(3, asking.select_connections)
    update_margin_rate = responds(5, asking.update_margin_rate)
    update_spot_position = responds(6, asking.update_spot_position)
    update_message_commission = responds(9, asking.update_message_commission)

    trading_day = reads(lambda client: client.trading_day)
    session_id = reads(lambda client: client.session_id)
    is_connected = reads(lambda client: client.is_connected)
    is_caught_up = reads(lambda client: client.is_caught_up)
    trouble = reads(lambda client: client.trouble)
    udp_address = reads(lambda client: client.udp_address)
    xtcp_address = reads(lambda client: client.xtcp_address)
    disconnect = reads(Client.disconnect)
    next_order_ref = reads(finding.next_order_ref)
    set_order_ref_rule = reads(Client.set_order_ref_rule)

    my_account = reads(finding.my_account)
    get_order = reads(finding.get_order)
    get_quote = reads(finding.get_quote)
    get_quote_derived_order = reads(finding.get_quote_derived_order)
    find_orders = reads(finding.find_orders)
    find_quotes = reads(finding.find_quotes)
    find_trades = reads(finding.find_trades)
    find_positions = reads(finding.find_positions)
    find_spot_positions = reads(finding.find_spot_positions)
    find_comb_position_details = reads(finding.find_comb_position_details)
    get_comb_position_detail = reads(finding.get_comb_position_detail)
    pre_positions = reads(finding.pre_positions)
    held_orders = reads(lambda client: client.held_orders)
    statement = reads(lambda client: client.statement)
    statement_confirmed_at = reads(lambda client: client.statement_confirmed_at)

    exchanges = reads(lambda client: list(client.exchanges.values()))
    products = reads(lambda client: list(client.products.values()))
    instruments = reads(lambda client: list(client.instruments.values()))
    comb_position_defs = reads(lambda client: list(client.combinations.values()))
    get_exchange = reads(listed.get_exchange)
    get_product = reads(listed.get_product)
    get_instrument = reads(listed.get_instrument)
    get_comb_position_def = reads(listed.get_comb_position_def)
    get_marketdata = reads(listed.get_marketdata)
    get_request_for_quote = reads(listed.get_request_for_quote)
    trading_status = reads(Client.trading_status)
    system_params = reads(listed.system_params)
    get_system_param = reads(listed.get_system_param)

    general_risk_params = reads(lambda client: client.risk_rules)
    message_commission_rates = reads(lambda client: client.message_rates)
    account_exchange_info = reads(listed.account_exchange_info)
    account_product_info = reads(listed.account_product_info)
    account_instrument_info = reads(listed.account_instrument_info)
    margin_rate = reads(listed.margin_rate)
    commission_rate = reads(listed.commission_rate)
    get_margin = reads(listed.get_margin)
    estimate_commission = reads(listed.estimate_commission)
    get_comb_position_margin = reads(Client.combination_margin)
    comb_position_def_available = reads(listed.comb_position_def_available)
    recalc_margin_profit = reads(Client.recalculate)
    recalc_position_market_value = reads(Client.recalculate)

    accounts = waits(asking.accounts)
    get_account = waits(asking.get_account)
    account_summary = waits(asking.get_account)
    cancel_all = waits(asking.cancel_all)
    insert_conditional_order = waits(asking.insert_conditional_order)
    park_order = waits(asking.park_order)
    park_cancel = waits(asking.park_cancel)
    protect = waits(asking.protect)
    modify_held = waits(asking.modify_held)
    pause_held = waits(asking.pause_held)
    resume_held = waits(asking.resume_held)
    remove_held = waits(asking.remove_held)
    confirm_statement = waits(Client.confirm_statement)
    set_account = waits(Client.set_account)
    set_app = waits(Client.set_app)
    stop_trading = waits(Client.stop_trading)
    resume_trading = waits(Client.resume_trading)
    clear_missing_order = waits(Client.clear_missing_order)
    survey = waits(Client.survey)

    _packet_header = reads(listed.get_client_packet_header)

    def get_client_packet_header(self, packet_type: int, version: int = 0) -> bytes:
        """Empty on failure."""
        return self._packet_header(packet_type, version) or b""
