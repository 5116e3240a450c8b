"""What the compiled wheel needs of the source, checked without building it."""

import ast
import tomllib
from importlib.util import find_spec
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
BUILD = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["hooks"]["custom"]
MODULES = [
    f"{package.replace('/', '.')}.{name}"
    for package, names in BUILD["modules"].items()
    for name in names.split()
]


def test_every_module_that_is_to_be_compiled_exists():
    assert MODULES and [name for name in MODULES if not find_spec(name)] == []


def test_every_compiled_class_that_a_checkpoint_may_hold_can_be_unpickled():
    """Without the mark, mypyc calls `__init__` with no arguments. A subclass inherits it."""
    in_checkpoints = "ydbooks.", "ydserver.trading.live", "ydserver.trading.state"
    roots = {
        node.name: "serializable=True" in "".join(map(ast.unparse, node.decorator_list))
        for name in MODULES
        if name.startswith(in_checkpoints)
        for node in ast.parse(Path(find_spec(name).origin).read_text()).body
        if isinstance(node, ast.ClassDef) and not node.bases
    }
    assert "Stock" in roots and all(roots.values()), roots
