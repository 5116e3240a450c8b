"""A CTP seat's options, its secrets and its hours."""

from datetime import date, datetime

import pytest

from tests.server.seats.ctp.venue import options_for
from ydcluster.config import Address, SeatConfig
from ydproto.errors import SetupError
from ydserver.seats.ctp import options
from ydserver.seats.kinds import kinds_of


def config(folder, name="x", accounts=("ann",), **changes):
    given = {key: it for key, it in options_for(folder, **changes).items() if it is not None}
    return SeatConfig(name, Address("127.0.0.1", 1), "ctp", (), accounts, "", "", given, folder)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fence": None}, "missing required key `fence`"),
        ({"fence": "wall"}, "'wall'"),
        ({"password": "secret"}, "unknown key `password`"),
        ({"broker_id": 9999}, "Expected `str`"),
        ({"user_id": "用户"}, "user_id must be 1 to 15 characters of ASCII"),
        ({"app_id": None}, "app_id and auth_code_file go together"),
        ({"password_file": "absent"}, "cannot read .*absent"),
        ({"accounts": ()}, "has no `accounts`"),
        ({"accounts": ("ann", "bob")}, "2 accounts would trade as the one investor 1001"),
        ({"accounts": ("a", "b"), "investors": {"a": "1", "b": "1"}}, "set pooled = true"),
        ({"investors": {"bob": "1"}}, "'ann' must be both in investors and"),
        ({"investors": {"ann": "1"}, "investor_id": "2"}, "not both"),
        ({"market_data_address": "tcp://x"}, "market_data_address is 'tcp://x'"),
        ({"library": "nowhere"}, "libthosttraderapi_se.so"),
        ({"hours": ["9"]}, "hours has '9'"),
        ({"hours": ["9:00-25:00"]}, "'25:00'"),
        ({"holidays": ["May"]}, "holidays"),
    ],
)
def test_a_bad_option_is_named(tmp_path, changes, words):
    with pytest.raises(SetupError, match=f"(?s)seats.x.options: .*{words}.*docs/operators/ctp.md"):
        options.read(config(tmp_path, **changes))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_is_read_however_it_was_saved_and_is_never_shown(tmp_path, encoding):
    settings = options.read(config(tmp_path))
    (tmp_path / "password").write_text("hunter2\r\n", encoding)
    assert settings.secrets().password == "hunter2"
    assert "hunter2" not in repr(settings.secrets())
    (tmp_path / "password").write_text("hunter2" * 6)
    with pytest.raises(ValueError, match="1 to 40 characters") as error:
        settings.secrets()
    assert "hunter2" not in str(error.value)


def test_accounts_are_pooled_only_when_that_is_asked_for(tmp_path):
    settings = options.read(config(tmp_path, accounts=("ann", "bob"), pooled=True))
    assert settings.investors == {"ann": "1001", "bob": "1001"}
    assert (settings.account_of("1001"), settings.account_of("1002")) == ("", None)


@pytest.mark.ctp
def test_two_seats_may_not_follow_one_investor(tmp_path):
    assert len(kinds_of([config(tmp_path), config(tmp_path, "y", user_id="1002")])) == 2
    with pytest.raises(SetupError, match="x and y both follow investor 1001 of broker 9999"):
        kinds_of([config(tmp_path), config(tmp_path, "y", user_id="op", investor_id="1001")])


@pytest.mark.parametrize(
    ("moment", "is_open"),
    [
        ("2025-04-25 08:44", False),
        ("2025-04-25 12:00", True),
        ("2025-04-25 16:00", False),
        ("2025-04-26 02:00", True),  # Friday's night session
        ("2025-04-26 10:00", False),
        ("2025-04-27 21:00", False),
        ("2025-04-28 01:00", False),
        ("2025-04-30 14:00", True),
        ("2025-04-30 21:00", False),  # before a holiday
        ("2025-05-01 10:00", False),
        ("2025-05-05 21:00", False),  # the last night of one
        ("2025-05-06 09:00", True),
    ],
)
def test_by_default_the_hours_are_china_s(tmp_path, moment, is_open):
    holidays = [date(2025, 5, 1), "2025-05-02", "2025-05-05"]
    settings = options.read(config(tmp_path, hours=None, holidays=holidays))
    utc = datetime.fromisoformat(f"{moment}+08:00").timestamp()
    assert settings.is_in_hours(utc) == is_open
    assert options.read(config(tmp_path)).is_in_hours(utc)
