"""Installing a release from git history beside today's code.

`python -m tests.releases.installing COMMIT SCRIPT [ARGUMENT]...` runs a script with that release.
"""

import site
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

_GIT = ["git", "-C", Path(__file__).parents[2]]


def is_in_history(commit):
    try:
        found = subprocess.run([*_GIT, "cat-file", "-e", f"{commit}^{{tree}}"], capture_output=True)
    except FileNotFoundError:
        return False
    return found.returncode == 0


def install(commit, folder):
    """Returns the Python of a new environment, which has that release and today's libraries."""
    source, home = folder / "source.tar", folder / "venv"
    subprocess.run([*_GIT, "archive", "--prefix=source/", "-o", source, commit], check=True)
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    pip = [sys.executable, "-m", "pip", "--python", python]
    subprocess.run([*pip, "install", "--quiet", "--no-deps", source], check=True)
    # Python reads no .pth file in a folder that one names, so today's source stays out of reach.
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(home)}))
    (packages / "libraries.pth").write_text("\n".join(site.getsitepackages()))
    return python


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(subprocess.run([install(sys.argv[1], Path(scratch)), *sys.argv[2:]]).returncode)
