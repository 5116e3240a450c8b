import zipfile

import pytest

MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
OFFICE = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
PACKAGE = "http://schemas.openxmlformats.org/package/2006/relationships"


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.unlink(missing_ok=True)  # overwriting makes some file systems flush
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def save_workbook(tmp_path):
    """Writes an .xlsx from {sheet: rows}; rows may be {row number: cells}."""

    def save_workbook(sheets, merged=""):
        path = tmp_path / "book.xlsx"
        names = links = ""
        with zipfile.ZipFile(path, "w") as book:
            for n, (name, rows) in enumerate(sheets.items(), 1):
                names += f'<sheet name="{name}" sheetId="{n}" r:id="r{n}"/>'
                links += link(f"r{n}", "worksheet", f"worksheets/sheet{n}.xml")
                book.writestr(f"xl/worksheets/sheet{n}.xml", sheet(rows, merged))
            book.writestr(
                "xl/workbook.xml",
                f'<workbook xmlns="{MAIN}" xmlns:r="{OFFICE}"><sheets>{names}</sheets></workbook>',
            )
            book.writestr("xl/_rels/workbook.xml.rels", relationships(links))
            book.writestr(
                "_rels/.rels", relationships(link("r0", "officeDocument", "xl/workbook.xml"))
            )
        return path

    return save_workbook


def link(name, kind, target):
    return f'<Relationship Id="{name}" Type="{OFFICE}/{kind}" Target="{target}"/>'


def relationships(links):
    return f'<Relationships xmlns="{PACKAGE}">{links}</Relationships>'


def sheet(rows, merged=""):
    body = ""
    for line, values in rows.items() if isinstance(rows, dict) else enumerate(rows, 1):
        cells = "".join(cell(f"{chr(65 + at)}{line}", value) for at, value in enumerate(values))
        body += f'<row r="{line}">{cells}</row>'
    merges = merged and f'<mergeCells><mergeCell ref="{merged}"/></mergeCells>'
    return f'<worksheet xmlns="{MAIN}"><sheetData>{body}</sheetData>{merges}</worksheet>'


def cell(place, value):
    if isinstance(value, str) and value.startswith("#"):
        return f'<c r="{place}" t="e"><f>1/0</f><v>{value}</v></c>'
    if isinstance(value, str):
        return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
    return f'<c r="{place}"><v>{value!r}</v></c>'
