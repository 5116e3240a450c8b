import pytest
from typer.testing import CliRunner

from tests.api.ctp.libraries import binding_environment
from ydops.cli.main import app
from ydops.lab.ctp import PASSWORD
from ydops.lab.scratch import toml_text


@pytest.fixture
def seats_file(tmp_path):
    """Writes a file with a seat at the front for each account and its user."""
    binding_environment("ctp")

    def write(front, users=(("me", "1001"),), password=PASSWORD, **options):
        (tmp_path / "password").write_text(password)
        (tmp_path / "auth_code").write_text(front.setup.auth_code)
        common = {"broker_id": "9999", "fence": "query", "hours": "always", "app_id": "yd_test"}
        common |= {"password_file": "password", "auth_code_file": "auth_code"}
        common |= {"environment": front.environment, "answer_timeout": 60, "retry_interval": 0.05}
        address = front.url.removeprefix("tcp://")
        seats = {
            user: {"kind": "ctp", "address": address, "accounts": accounts.split()}
            | {"options": common | {"user_id": user} | options}
            for accounts, user in users
        }
        (tmp_path / "seats.toml").write_text(toml_text({"seats": seats}))
        return tmp_path / "seats.toml"

    return write


def ydctl(*words):
    """The command's output. A SetupError is raised."""
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout
