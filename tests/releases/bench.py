"""Runs `ydctl bench` with the source of a0b3bda, from git history, as its baseline.

python -m tests.releases.bench core idle day [OPTION]...
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.releases.installing import install

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        bench = [sys.executable, "-P", "-m", "ydops", "bench", *sys.argv[1:]]
        baseline = install("a0b3bda", Path(scratch))
        sys.exit(subprocess.run([*bench, "--baseline", baseline]).returncode)
