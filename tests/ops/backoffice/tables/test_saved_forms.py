import gzip
import subprocess
import sys

import pytest

from ydops.backoffice.tables import files
from ydops.backoffice.tables.loading import load_instruments
from ydproto.errors import SetupError
from ydproto.text import read_text

HEADER = "InstrumentID,ExchangeID,InstrumentName,VolumeMultiple,PriceTick,LongMarginRatio\n"
ROWS = "T2506,CFFEX,十年国债,10000,0.005,0.02\nrb2505,SHFE,螺纹钢,10,1,\n"
CLEAN = HEADER + ROWS

FORMS = {
    "marked UTF-8": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "big-endian UTF-16": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "unmarked UTF-16": CLEAN.encode("utf-16-le"),
    "GBK": CLEAN.encode("gbk"),
    "gzip": gzip.compress(CLEAN.encode("gbk")),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces round quotes": CLEAN.replace(",CFFEX,", ', "CFFEX" ,'),
    "upper-case header": HEADER.upper() + ROWS,
    "Chinese header": "合约代码,交易所,合约名称,合约乘数,最小跳动,做多保证金率(按金额)\n" + ROWS,
    "columns reversed": "\n".join(",".join(row.split(",")[::-1]) for row in CLEAN.split("\n")),
    "title": '"Futures, March\n\n' + CLEAN,
    "empty rows and remarks": HEADER + "\n,,,\n# checked\n" + ROWS + " \n",
    "header repeated": CLEAN + HEADER,
    "short row": CLEAN.replace("1,\n", "1\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "NUL": CLEAN.replace("1,\n", "1\0,\0\n"),
    "thousands": CLEAN.replace("10000", '"10,000"'),
    "percent": CLEAN.replace("0.02", "2%"),
    "full-width digits": CLEAN.replace("10000", "１００００"),
    "float noise": CLEAN.replace("0.005", "0.0049999999999999992"),
    "largest double": CLEAN.replace("1,\n", "1,1.79769e+308\n"),
    "largest double after a spreadsheet": CLEAN.replace("1,\n", "1,1.80E+308\n"),
    "N/A": CLEAN.replace("1,\n", "1,N/A\n"),
    "exchange in Chinese": CLEAN.replace("SHFE", "上期所"),
}
EXPECTED = [
    ("T2506", "CFFEX", "十年国债", 10000, 5000, 2 * 10**10),
    ("rb2505", "SHFE", "螺纹钢", 10, 10**6, 10**12),
]


def terms(path):
    return [
        (i.id, i.exchange, i.name, i.multiple, i.tick, i.long_margin.by_money)
        for i in load_instruments([path]).instruments
    ]


def refusal(path):
    with pytest.raises(SetupError) as caught:
        load_instruments([path])
    assert str(caught.value).startswith(str(path))
    return str(caught.value)


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(save, form):
    assert terms(save(FORMS[form], "合约 表.csv")) == EXPECTED


BROKEN = {
    "the file is empty": " \n",
    "binary data": bytes(range(256)),
    "marked as UTF-16": CLEAN.encode("utf-16")[:-1],
    "gzip data is damaged": gzip.compress(CLEAN.encode())[:-9],
    "damaged or encrypted workbook": b"\xd0\xcf\x11\xe0" + bytes(600),
    "some other archive": b"PK\x03\x04 and no more",
    "no header was found": ROWS,
    "line 1: the header has no column InstrumentID": CLEAN.replace("InstrumentID", "Code"),
    "column PriceTick: the header has this column twice": HEADER[:-1] + ",PriceTick\n" + ROWS,
    "line 1: this looks like data": ROWS + HEADER,
    "line 2: a quote is not closed": CLEAN.replace("十", '"十'),
    "line 2: the row has 7 cells": CLEAN.replace("10000", "10,000"),
    "'10,000' may have decimals or thousands": "Symbol;Exchange;Multiple;Tick\nT1;X;10,000;1",
    "'0,005' is not a number": CLEAN.replace("0.005", '"0,005"'),
}


@pytest.mark.parametrize("cause", BROKEN)
def test_a_broken_file_is_refused_with_its_cause(save, cause):
    assert cause in refusal(save(BROKEN[cause]))


@pytest.mark.parametrize(
    ("name", "code_page"),
    [("Müller", "cp1252"), ("Café", "cp1252"), ("медь", "cp1251"), ("とうもろこし", "cp932")],
)
def test_another_code_page_will_do_for_a_name_but_not_for_an_id(save, name, code_page):
    path = save(f"{HEADER}cu2505,SHFE,{name},5,10\n".encode(code_page))
    assert "which is a guess" in load_instruments([path]).notes[0]
    path = save(f"{HEADER}{name},SHFE,copper,5,10\n".encode(code_page))
    assert "is neither UTF-8 nor Chinese" in refusal(path)


def test_a_settings_file_in_another_code_page_will_do_if_only_its_comments_show_it(save):
    assert read_text(save("# für Müller\r\nPort=1\r\n".encode("cp1252"))).endswith("\nPort=1\n")
    with pytest.raises(ValueError, match="line 2: it is not text in UTF-8"):
        read_text(save("Port=1\nName=Müller\n".encode("cp1252")))


def test_a_missing_file_and_a_folder_are_told_apart(tmp_path):
    assert "no such file" in refusal(tmp_path / "absent.csv")
    assert "is a folder" in refusal(tmp_path)


def test_the_size_limit_also_holds_after_unpacking(save, save_workbook, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 2**20)
    large = CLEAN.encode() + b"\n" * 2**20
    assert "more than 1 MiB" in refusal(save(large))
    assert "more than 1 MiB" in refusal(save(gzip.compress(large)))


SHEET = [
    HEADER.strip().split(","),
    ["T2506", "CFFEX", "十年国债", 10000.0, 0.005, "2%", "a remark beside the table"],
    ["rb2505", "SHFE", "螺纹钢", "10", 1],
]


def test_the_table_is_found_in_a_workbook_behind_a_cover_sheet(save_workbook):
    assert terms(save_workbook({"Cover": [["Futures"]], "合约": [["March"], *SHEET]})) == EXPECTED


def test_a_fault_in_a_workbook_names_the_sheet_and_its_own_row_number(save_workbook):
    path = save_workbook({"合约": {4: SHEET[0], 7: ["rb2505", "SHFE", "x", 10, -1]}})
    assert "sheet '合约', line 7, column PriceTick: '-1' is negative" in refusal(path)


def test_a_failed_formula_is_not_taken_for_an_absent_value(save_workbook):
    path = save_workbook({"合约": [SHEET[0], ["rb2505", "SHFE", "x", 10, 1, "#DIV/0!"]]})
    assert "line 2, column LongMarginRatio: '#DIV/0!' is not a number" in refusal(path)


def test_two_sheets_that_could_be_meant_are_refused(save_workbook):
    assert "'old' and 'new' both hold" in refusal(save_workbook({"old": SHEET, "new": SHEET}))


def test_a_stray_cell_far_from_the_table_does_not_exhaust_the_memory(save_workbook):
    path = save_workbook({"合约": {1: SHEET[0], 1_000_000: ["x"] * 20}})
    assert "1,000,000 rows and 20 columns" in refusal(path)


def test_the_workbook_library_is_loaded_only_for_a_workbook():
    code = "import sys, ydops.backoffice.tables.loading; sys.exit('python_calamine' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
