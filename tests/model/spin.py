"""Runs spin on a model, with its bounds and choices as macros."""

import re
import shutil
import subprocess
from pathlib import Path


class Spin:
    def __init__(self, model, folder):
        for tool in ("spin", "gcc"):
            assert shutil.which(tool), f"the model needs {tool}: apt-get install {tool}"
        for source in Path(__file__).parent.glob("*.pml"):
            shutil.copy(source, folder)
        self._model, self._folder = model, folder

    def prove(self, bounds):
        """Returns how many states there are."""
        output = self._search(bounds, is_long=True)
        # Bitstate and hash-compact searches, which can miss states, announce themselves otherwise.
        assert "Full statespace search" in output
        assert not re.search("depth too small|not completed|MEMLIM|out of memory", output), output
        assert re.search(r"errors: 0$", output, re.MULTILINE), output
        return re.search(r"\S+ states, stored", output)[0]

    def reaches(self, bounds, event):
        # Spin prints the two sides of `SOUGHT != event` as numbers.
        return re.fullmatch(r"\((\d+)!=\1\)", _violation(self._search(bounds, sought=event)))

    def violation(self, bounds, without, is_long=False):
        return _violation(self._search(bounds, is_long, broken=without))

    def _search(self, bounds, is_long=False, broken="nothing", sought="nothing"):
        choices = bounds._asdict() | {"broken": broken, "sought": sought}
        macros = (f"-D{key.upper()}={value}" for key, value in choices.items())
        self._run("spin", *macros, "-a", self._model)
        # Most searches that stop at an error are over sooner than the optimiser would be.
        flags = "-O1" if is_long else "-O0", "-w", "-DSAFETY", "-DNOREDUCE", "-DMEMLIM=2000"
        self._run("gcc", *flags, "-o", "pan", "pan.c")
        return self._run("./pan", "-n", "-m100000", "-w22")

    def _run(self, *command):
        done = subprocess.run(command, cwd=self._folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


def _violation(output):
    found = re.search(r"assertion violated (.*) \(at depth", output)
    assert found, output
    return found[1]
