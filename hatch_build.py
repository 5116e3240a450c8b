"""Compiles the order path with mypyc, for `make wheel`. The source is the same either way."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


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
        flags = ["--ignore-missing-imports", "--follow-imports=silent"]
        subprocess.run([sys.executable, "-m", "mypyc", *flags, *sources], cwd=folder, check=True)
        shutil.rmtree(folder / "build")
        for library in folder.rglob("*.so"):
            build_data["force_include"][str(library)] = str(library.relative_to(folder))
        build_data["pure_python"], build_data["infer_tag"] = False, True
