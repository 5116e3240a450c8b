"""`ydctl --help`, and what starting ydctl costs."""

import re
import subprocess
import sys

import typer
from typer.testing import CliRunner

from ydops.cli.main import app


def test_every_command_is_listed_under_the_heading_of_its_job():
    commands = typer.main.get_command(app).commands
    headings = {name: command.rich_help_panel for name, command in commands.items()}
    assert [name for name, heading in headings.items() if not heading] == []
    assert headings["switchover"] == headings["restore"] == "Fail over and recover"
    shown = CliRunner().invoke(app, ["--help"], env={"NO_COLOR": "1"}).output
    assert all(heading in shown for heading in headings.values())
    assert not re.search(r"[─-] Commands [─-]", shown)


def test_the_command_line_loads_no_server_client_or_grpc_before_a_command_needs_it():
    program = "import sys, ydops.cli.main; print(*sys.modules)"
    ran = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, check=True)
    packages = {name.partition(".")[0] for name in ran.stdout.decode().split()}
    assert packages & {"ydserver", "ydapi", "ydbooks", "grpc", "cryptography"} == set()
