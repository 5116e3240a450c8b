"""A user's table, however damaged, loads or is refused with its name."""

import gzip
import io
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.fuzzing import TEXT, damaged, edited, seeded
from tests.ops.backoffice.tables.conftest import MAIN, OFFICE, link, relationships, sheet
from ydops.backoffice.tables.accounts import load_accounts
from ydops.backoffice.tables.loading import load_instruments
from ydops.backoffice.tables.prices import read_ticks
from ydproto.errors import SetupError

TABLES = {
    "accounts": (load_accounts, 'account,password,balance\nt1,"p,w",1000.5\n交易员,pw,0\n'),
    "instruments": (
        lambda path: load_instruments([path]).instruments,
        "InstrumentID;ExchangeID;VolumeMultiple;PriceTick;UpperLimitPrice;MarginRatio\n"
        "rb2505;SHFE;10;1;3500;7%\nIF2506;CFFEX;300;0,2;4290,2;0,12\n",
    ),
    "ticks": (
        read_ticks,
        "InstrumentID,UpdateTime,LastPrice,UpdateMillisec,Volume\n"
        "rb2505,21:00:01,3200,500,7\nrb2505,09:00:00,3201,0,9\n",
    ),
}


def workbook(cells):
    sheets = '<sheets><sheet name="s" sheetId="1" r:id="r1"/></sheets>'
    parts = {
        "_rels/.rels": relationships(link("r0", "officeDocument", "xl/workbook.xml")),
        "xl/_rels/workbook.xml.rels": relationships(link("r1", "worksheet", "worksheets/s.xml")),
        "xl/workbook.xml": f'<workbook xmlns="{MAIN}" xmlns:r="{OFFICE}">{sheets}</workbook>',
        "xl/worksheets/s.xml": cells,
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as book:
        for name, part in parts.items():
            book.writestr(zipfile.ZipInfo(name), part)
    return content.getvalue()


def loads_or_is_named(load, path):
    try:
        return bool(load(path))
    except SetupError as error:
        return path.name in str(error)


@pytest.mark.parametrize("kind", TABLES)
@seeded(100)
@given(draw=st.data())
def test_any_text_table_loads_or_is_refused_by_name(save, kind, draw):
    load, text = TABLES[kind]
    sound = text.encode()
    assert len(load(save(sound))) == 2
    forms = [damaged(sound, TEXT), edited(sound, TEXT), damaged(gzip.compress(sound, mtime=0))]
    assert loads_or_is_named(load, save(draw.draw(st.one_of(forms))))


SHEET = sheet([["account", "password", "balance"], ["t1", "pw", 1000.5]]).encode()


@seeded(60)
@given(content=damaged(workbook(SHEET)) | damaged(SHEET, TEXT).map(workbook))
def test_any_workbook_loads_or_is_refused_by_name(save, content):
    assert len(load_accounts(save(workbook(SHEET)))) == 1
    assert loads_or_is_named(load_accounts, save(content))
