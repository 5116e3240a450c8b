import io
from decimal import Decimal

import pytest

from ydops.backoffice.formats import safe, write_csv
from ydproto.display import yuan


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =A1", "\t=A1", "＝A1"])
def test_text_never_starts_a_formula(text):
    assert safe(text).startswith("'")


def test_text_starts_no_formula_where_semicolons_separate_cells():
    assert safe("a;=1+1") == "a;'=1+1"


@pytest.mark.parametrize("text", ["007", "880001234567890123", "1E5", "3-4", "MAR5", "TRUE"])
def test_text_that_looks_like_a_number_or_a_date_stays_text(text):
    assert safe(text) == f'="{text}"'


def test_a_word_that_only_starts_like_a_month_is_left_alone():
    words = ["margin", "market", "may", "market1"]
    assert [safe(word) for word in words] == words


def test_numbers_stay_numbers_and_a_long_id_keeps_its_digits():
    cells = [-5, yuan(-1), yuan(3200 * 10**6), 1e-7, Decimal("1E+3"), None, 2**62]
    expected = ["-5", "-0.000001", "3200", "0.0000001", "1000", "", f'="{2**62}"']
    assert [safe(cell) for cell in cells] == expected


def test_the_file_is_marked_as_utf8_and_quotes_what_needs_it():
    out = io.StringIO(newline="")
    write_csv(out, ["account", "instrument"], [["王,鑫", "m2505-C-3000"], ["007", "MA505"]])
    assert out.getvalue() == (
        '\ufeffaccount,instrument\r\n"王,鑫",m2505-C-3000\r\n"=""007""",MA505\r\n'
    )
