import pytest
from rich.pretty import pretty_repr

from ydops.backoffice.tables import accounts
from ydops.backoffice.tables.accounts import AccountRow, load_accounts
from ydops.backoffice.tables.loading import Loaded, at_level
from ydproto.errors import SetupError

HEADER = "account,password,balance\n"


def test_ids_and_passwords_stay_text_and_money_stays_exact(save):
    path = save(
        'Owner,Balance,Account,Password\nLi,"999,999,999,999.01",007,N/A\nWu,0,="08",007\n'
        'Xu,¥5,x,"a,""b"" ,c"\n'
    )
    assert load_accounts(path) == [
        AccountRow("007", "N/A", 999_999_999_999_010_000),
        AccountRow("08", "007", 0),
        AccountRow("x", 'a,"b" ,c', 5_000_000),
    ]


def test_a_chinese_table_in_gbk_loads(save):
    path = save("资金账号\t密码\t余额\r\n王鑫\t口令\t1,000.5\r\n".encode("gbk"))
    assert load_accounts(path) == [AccountRow("王鑫", "口令", 1_000_500_000)]


def test_whole_numbers_in_a_workbook_become_their_digits(save_workbook):
    path = save_workbook({"a": [HEADER.strip().split(","), [880001.0, 123456, 0.1 + 0.2]]})
    assert load_accounts(path) == [AccountRow("880001", "123456", 300_000)]


def test_a_password_that_the_spreadsheet_rounded_is_refused(save_workbook):
    path = save_workbook({"a": [HEADER.strip().split(","), ["a", 1.234567890123456e17, 1]]})
    with pytest.raises(SetupError, match="column password: the value was turned into a number"):
        load_accounts(path)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (HEADER + "a,hunter2,1\na,hunter2,2", "line 3, column account: account a is already on"),
        (HEADER + "a,,1", "line 2, column password: the value is empty"),
        (HEADER + "a,hunter2,-1", "column balance: the value is negative"),
        (HEADER + "a,1,hunter2", "column balance: the value is not a number"),
        (HEADER + "a,hunter2", "column balance: the value is missing"),
        (HEADER + "a,hunter2,1e13", "above the limit of 1,000,000,000,000"),
        (HEADER + "a,hunter2,1,000", "the row has 4 cells"),
        (HEADER + f"a,{'hunter2' * 10},1", "longer than 63 bytes"),
        (HEADER + 'a,"hunter2,1', "a quote is not closed"),
        (HEADER + "8.8E+11,hunter2,1", "shortened by a spreadsheet"),
        (HEADER, "no account below the header"),
        ("a,hunter2,1", "no header was found"),
        ("account,password\na,hunter2", "no column balance"),
    ],
)
def test_a_wrong_row_is_refused_without_showing_the_password(save, table, message):
    with pytest.raises(SetupError) as caught:
        load_accounts(save(table))
    assert message in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_printing_an_account_hides_its_password():
    account = AccountRow("a", "hunter2", 1)
    assert "hunter2" not in f"{account} {account!r} {pretty_repr(account)}"


def test_too_many_accounts_are_refused(save, monkeypatch):
    monkeypatch.setattr(accounts, "MAX_ACCOUNTS", 1)
    with pytest.raises(SetupError, match="2 accounts are more than the limit of 1"):
        load_accounts(save(HEADER + "a,p,1\nb,p,1"))


def test_an_accounts_settings_are_read(save):
    header = "flags,max_order_count,max_login_count,admin,addresses,max_money_usage,margin_model"
    rows = "a,p,1,20,100,-1,yes,10.0.0.7 10.1.0.0/16,50%,normal\nb,p,1,YD_AF_RawProtocol|64"
    first, second = load_accounts(save(f"{HEADER[:-1]},{header}\n{rows}"))
    assert first == AccountRow(
        "a", "p", 10**6, 20, 100, None, True, ("10.0.0.7/32", "10.1.0.0/16"), max_usage=5 * 10**11
    )
    assert second.flags == 68


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("margin_model", "SPBM", "asks for SPBM. Portfolio margin"),
        ("margin_model", "2", "asks for RULE"),
        ("margin_model", "span", "is no margin model"),
        ("flags", "1024", "has a bit that is no flag"),
        ("flags", "raw", "names no flag"),
        ("admin", "perhaps", "Write yes or no"),
        ("addresses", "localhost", "is no list of addresses"),
        ("max_money_usage", "50", "above the limit of 1"),
        ("max_orders_count", "5", "Rename it to max_order_count"),
    ],
)
def test_a_wrong_setting_is_refused(save, column, value, message):
    with pytest.raises(SetupError, match=f"column {column}: .*{message}"):
        load_accounts(save(f"{HEADER[:-1]},{column}\na,p,1,{value}"))


@pytest.mark.parametrize("headings", ["客户名称,客户组", "InvestorName,InvestorGroupID"])
def test_an_account_has_its_customers_name_and_its_group(save, headings):
    path = save(f"account,password,balance,{headings}\n007,x,1,客户甲,vip\n008,y,1,,\n")
    opened = [row.facts(0, "")[0].opened for row in load_accounts(path)]
    assert [(each.name, each.group) for each in opened] == [("客户甲", "vip"), ("", "")]


def test_a_day_below_level_3_leaves_out_names_and_groups_and_says_so():
    loaded = Loaded(accounts=[AccountRow("007", "x", 1, name="Ann", group="vip")])
    assert at_level(loaded, 3) == loaded
    assert at_level(loaded, 2).accounts == [AccountRow("007", "x", 1)]
    assert "names and groups of 1 account are left out" in at_level(loaded, 2).notes[-1]
