"""A small file that would unfold into gigabytes is refused, with the limit that it passes."""

import gzip
import re
import resource
import subprocess
import zipfile

import pytest

from tests.ops.backoffice.tables.conftest import MAIN
from tests.ops.backoffice.tables.test_saved_forms import SHEET, refusal
from tests.system.steps import program
from ydops.backoffice.tables import layouts, listing, reader
from ydproto.errors import SetupError

HEADER = b"InstrumentID,ExchangeID,VolumeMultiple,PriceTick\n"
MIB = 2**20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "repeated", "end", "said"),
    [
        (HEADER, b"a,b,1,1\n", b"", "has more than 1,100,000 lines"),
        (HEADER, b"\r", b"", "has more than 1,100,000 lines"),
        (HEADER, b"ab,", b"", "line 2: the line is far too long"),
        (HEADER, b"ab\n", b"\x81\x8d\x00\xff", "Save it as|has more than"),
    ],
)
def test_init_refuses_a_packed_flood_within_its_memory(save, start, repeated, end, said):
    path = save(gzip.compress(start + repeated * (60 * MIB // len(repeated)) + end, 1))
    ran = subprocess.run(
        [program("ydctl"), "init", path.with_name("new"), "--instruments", path],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (1536 * MIB,) * 2),
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 2 and re.search(said, ran.stderr), ran.stderr


def test_the_rows_that_fit_depend_on_the_columns_that_are_read(save, monkeypatch):
    monkeypatch.setattr(reader, "MAX_VALUES", 40)
    rows = HEADER + b"rb2505,SHFE,10,1\n" * 10
    assert len(reader.read_table(save(rows), layouts.INSTRUMENTS).rows) == 10
    said = refusal(save(rows + b"rb2510,SHFE,10,1\n"))
    assert "line 12: a table with these columns can have 10 rows" in said


def test_too_many_instruments_are_refused_before_all_are_built(save, monkeypatch):
    monkeypatch.setattr(listing, "MAX_DEFINED", 2)
    said = refusal(save(HEADER + b"".join(b"rb250%d,SHFE,10,1\n" % n for n in range(1, 9))))
    assert "line 4, column InstrumentID: the tables define more than 2 instruments" in said


def test_a_huge_json_list_is_not_parsed(save):
    with pytest.raises(SetupError, match="JSON of over 1 MiB"):
        reader.read_table(save("[" + "20250101," * 120_000 + "20250102]"), layouts.HOLIDAYS)


def test_running_out_of_memory_all_the_same_names_the_file(save, monkeypatch):
    monkeypatch.setattr(reader, "as_lines", lambda path, text: bytes(2**62))
    assert "table.csv: there is not enough memory" in refusal(save(HEADER))


def test_the_cells_of_all_sheets_count_together(save_workbook):
    sheets = {name: {1: SHEET[0], 300_000: ["x"] * 20} for name in ("one", "other")}
    assert "the workbook more than 10,000,000 cells" in refusal(save_workbook(sheets))


def with_parts(path, rows, shared=""):
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    sheet = f'<worksheet xmlns="{MAIN}"><sheetData>{rows}</sheetData></worksheet>'
    parts["xl/worksheets/sheet1.xml"] = sheet
    parts["xl/sharedStrings.xml"] = f'<sst xmlns="{MAIN}">{shared}</sst>'
    with zipfile.ZipFile(path, "w") as book:
        for name, part in parts.items():
            book.writestr(name, part)
    return path


@pytest.mark.parametrize(
    "last_row",
    [
        '<row r="600000">' + "<c><v>1</v></c>" * 20 + "</row>",
        "<row><c s='0' r='T600000'><v>1</v></c></row>",
    ],
)
def test_a_far_cell_is_found_however_its_place_is_written(save_workbook, last_row):
    path = with_parts(save_workbook({"one": []}), "<row><c><v>1</v></c></row>" + last_row)
    assert "600,000 rows and 20 columns" in refusal(path)


def test_one_long_text_in_many_cells_is_counted_for_each(save_workbook):
    rows = '<row><c t="s"><v>1</v></c></row>' * 9000
    path = with_parts(save_workbook({"one": []}), rows, f"<si/><si><t>{'x' * 32_000}</t></si>")
    assert "its cells hold over 256 MiB" in refusal(path)
