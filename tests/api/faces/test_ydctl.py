"""ydctl's trading commands, as a trader types them."""

import csv
import io
import json

import pytest

from tests.api.venue import PASSWORD, SPREAD, trade
from tests.system.steps import buy, ydctl
from ydops.exchange import control


def typing_as(venue, account):
    async def command(line, *more, typed=PASSWORD):
        return await ydctl(venue.cluster, *line.split(), *more, "-a", account, typed=typed)

    return command


@pytest.fixture(autouse=True)
def _no_password_is_inherited(monkeypatch):
    monkeypatch.delenv("YD_PASSWORD", raising=False)


async def test_an_order_is_placed_listed_and_cancelled(venue):
    command = typing_as(venue, await venue.account())
    [placed] = json.loads((await command("order rb2505 buy open --price 3,100 --json")).out)
    assert (placed["price"], placed["volume"], placed["status"]) == (3100, 1, "queuing")
    header, row = (await command(f"cancel {placed['local_id']}")).out.splitlines()
    assert row[header.index("status") :].startswith("canceled")
    [listed] = json.loads((await command("orders --json")).out)
    assert listed == placed | {"status": "canceled"}


@pytest.mark.slow
async def test_the_books_are_listed_as_json_and_as_csv_for_a_spreadsheet(venue):
    await (await venue.admin()).set_account("007", create=True, password=PASSWORD, balance=10**6)
    client, command = await venue.log_in("007"), typing_as(venue, "007")
    await trade(client, await venue.trader(), "rb2505", 3200, 2)
    [fill] = json.loads((await command("trades --json")).out)
    [position] = json.loads((await command("positions --json")).out)
    assert (fill["price"], fill["volume"], fill["commission"]) == (3200, 2, 6.4)
    assert (position["direction"], position["volume"], position["margin"]) == ("long", 2, 6400)
    text = (await command("funds --csv")).out
    [funds] = csv.DictReader(io.StringIO(text.removeprefix("\ufeff")))
    assert (text[0], funds["account"], funds["available"]) == ("\ufeff", '="007"', "993593.6")

    spread = await command("order", SPREAD, "buy", "open", "--price", "-110", "--json")
    assert json.loads(spread.out)[0]["price"] == -110
    await command("order rb2505 SELL close-today --price 3300 --volume 2")
    working = json.loads((await command("orders --working --json")).out)
    assert [order["price"] for order in working] == [-110, 3300]
    assert json.loads((await command("cancel --all --json")).out) == [{"cancelled": 2, "left": 0}]


@pytest.mark.slow
async def test_a_mistake_is_named_and_places_nothing(venue):
    client = await venue.trader()
    command = typing_as(venue, client.account.id)
    for line, code, cause in (
        ("order rb2505 buy open", 2, "needs a price"),
        ("order rb2505 buy open --type market --price 3200", 2, "any price"),
        ("order rb2505 buy open --price nan", 2, "'nan'"),
        ("order rb2505 buy open --price 3200 --json --csv", 2, "only one"),
        ("order rb2505 buy open --price 3200 --password secret", 2, "No such option"),
        ("order rb9999 buy open --price 3200", 1, "no such instrument"),
        ("order rb2505 buy open --price 9999", 1, "error 40"),
        ("cancel", 2, "--all"),
        ("cancel 999999", 2, "no working order"),
    ):
        ran = await command(line)
        assert (ran.code, ran.out, cause in ran.err) == (code, "", True), ran
    assert venue.placed(client) == []


@pytest.mark.slow
async def test_the_password_comes_from_the_environment_a_table_or_standard_input(
    venue, monkeypatch, tmp_path
):
    command = typing_as(venue, account := await venue.account())
    assert "needs a password" in (await command("funds", typed="")).err
    (tmp_path / "client.ini").write_bytes((venue.cluster.folder / "client.ini").read_bytes())
    (tmp_path / "accounts.csv").write_text(f"account,password,balance\n{account},{PASSWORD},1\n")
    assert (await command("funds --client", tmp_path / "client.ini", typed="")).code == 0
    monkeypatch.setenv("YD_PASSWORD", "mistaken")
    ran = await command("funds")
    assert (ran.code, "from YD_PASSWORD" in ran.err, "mistaken" in ran.err) == (2, True, False)
    assert (await command("funds --password-stdin", typed=f"{PASSWORD}\r\n")).code == 0


@pytest.mark.slow
async def test_an_order_without_an_answer_is_said_to_be_in_doubt(venue):
    client = await venue.trader()
    await control.swallow(venue.exchange, "oms")
    ran = await typing_as(venue, client.account.id)(
        "order rb2505 buy open --price 3100 --timeout 3"
    )
    await control.release(venue.exchange, "oms", process=True)
    assert (ran.code, "may still take effect" in ran.err) == (1, True)
    await buy(client, 3101)
    assert [order.price for order in client.working_orders] == [3100, 3101]
