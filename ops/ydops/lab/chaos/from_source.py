"""Runs `wrapped` from source even where a compiled wheel is installed, which takes no traps."""

import runpy
import sys
from importlib import machinery

COMMAND = [sys.executable, "-P", "-m", "ydops.lab.chaos.from_source"]


def prefer_source() -> None:
    source = machinery.SourceFileLoader, machinery.SOURCE_SUFFIXES
    compiled = machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES
    sys.path_hooks.insert(0, machinery.FileFinder.path_hook(source, compiled))
    sys.path_importer_cache.clear()


if __name__ == "__main__":
    prefer_source()
    runpy.run_module("ydops.lab.chaos.wrapped", run_name="__main__")
