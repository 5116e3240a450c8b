"""The names that the manual promises are in the code."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import ydapi

DOCS = Path(__file__).parents[3] / "docs"

YDS_METHODS = """
insert_order cancel_order insert_quote cancel_quote insert_multi_orders cancel_multi_orders
insert_multi_quotes cancel_multi_quotes next_order_ref get_order find_orders find_quotes find_trades
find_positions set_trading_right alter_money get_client_packet_header start init_finished
trading_day session_id configs export_data subscribe unsubscribe exchanges products instruments
accounts system_params pre_positions pre_holdings pre_spot_positions comb_position_defs
general_risk_params margin_model_params message_commission_rates get_exchange get_product
get_instrument get_marketdata get_account my_account account_summary account_exchange_info
account_product_info account_instrument_info get_system_param get_quote get_quote_derived_order
get_request_for_quote get_id_from_exchange find_holdings find_spot_positions margin_rate
commission_rate cash_commission_rate margin_model get_margin get_margin_model recalc_margin_profit
recalc_position_market_value get_comb_position_def get_comb_position_detail get_comb_position_margin
find_comb_position_details comb_position_def_available auto_create_dce_comb_position change_password
select_connections adjust_margin_model update_margin_rate update_message_commission
update_spot_position update_spot_alive update_holding_external_frozen
"""


def names_in_column(text, column):
    cells = (row.split("|")[column] for row in text.splitlines() if row.startswith("| "))
    return {name for cell in cells for name in re.findall(r"`(.+?)`", cell)}


def test_each_of_yds_methods_is_there_or_is_listed_as_absent():
    text = (DOCS / "traders/threaded-api.md").read_text(encoding="utf-8")
    absent, theirs = names_in_column(text.partition("## Absent")[2], 1), set(YDS_METHODS.split())
    assert {name for name in theirs if not hasattr(ydapi.YDApi, name)} == absent & theirs


def test_our_names_in_the_table_of_counters_exist():
    ours = names_in_column((DOCS / "traders/other-counters.md").read_text(encoding="utf-8"), 7)
    keys = {"NameServer": "host:1", "HeartbeatWarningGap": "100", "HeartbeatTimeout": "200"}
    assert not ydapi.Config("\n".join(map("=".join, keys.items()))).warnings
    assert len(ours) > 50
    keywords = inspect.signature(ydapi.connect).parameters
    for name in ours - set(keys) - set(keywords) - {'"resume"', '"quick"'}:
        if call := re.match(r"connect\((\w+)=", name):
            assert call[1] in keywords
        else:
            assert attrgetter(name.replace("client.", "Client."))(ydapi) is not None
