"""Compiles the order path with mypyc, for `make wheel`. The source is the same either way."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# ydServer is about half of the code, so it and the rest are two libraries that compile at once.
_SETUP = """
import os
from mypyc.build import mypycify
from setuptools import setup

sources = {sources!r}
server = [it for it in sources if it.startswith("ydserver/")]
rest = [it for it in sources if it not in server]
modules = mypycify(
    ["--ignore-missing-imports", "--follow-imports=silent", *sources],
    opt_level=os.environ.get("MYPYC_OPT_LEVEL", "2"),
    debug_level="0",
    separate=[(server, "ydserver.compiled"), (rest, "ydproto.compiled")],
)
setup(name="compiled", packages=[], ext_modules=modules)
"""


class Compile(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            return  # compiled modules would hide every later edit
        self._scratch = tempfile.TemporaryDirectory()
        folder = Path(self._scratch.name)
        # mypyc wants all the packages under one root.
        for package in (Path(self.root, path) for path in self.build_config.packages):
            shutil.copytree(package, folder / package.name)
        sources = [
            f"{package}/{module}.py"
            for package, modules in self.config["modules"].items()
            for module in modules.split()
        ]
        (folder / "setup.py").write_text(_SETUP.format(sources=sources))
        command = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace", "--parallel=2"]
        subprocess.run(command, cwd=folder, check=True)
        shutil.rmtree(folder / "build")
        for library in folder.rglob("*.so"):
            build_data["force_include"][str(library)] = str(library.relative_to(folder))
        build_data["pure_python"], build_data["infer_tag"] = False, True
