"""Every public name, member and argument of ydapi that a release has had is still there.

To record additions: python -m tests.api.test_surface > tests/api/surface.txt
"""

import inspect
from enum import Enum
from pathlib import Path

import msgspec

import ydapi


def signature(name, function):
    """The arguments with their order, kinds and defaults, and without their annotations."""
    arguments = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in arguments]
    return f"{name}{inspect.Signature(bare)}"


def members(name, kind):
    if issubclass(kind, Enum):
        yield from (f"{name}.{key} = {it.value}" for key, it in kind.__members__.items())
        return
    fields = getattr(kind, "__struct_fields__", ())
    if issubclass(kind, msgspec.Struct) or kind in (ydapi.Config, ydapi.Rejected, ydapi.YDApi):
        yield signature(name, kind)
    if issubclass(kind, Exception):
        yield from (f"{name} is a {base.__name__}" for base in kind.__bases__)
    for key in dir(kind):
        if not (key.startswith("_") or key in fields or hasattr(Exception, key)):
            member = getattr(kind, key)
            yield signature(f"{name}.{key}", member) if callable(member) else f"{name}.{key}"


def surface():
    for name in ydapi.__all__:
        public = getattr(ydapi, name)
        yield signature(name, public) if inspect.isfunction(public) else name
        if inspect.isclass(public):
            yield from members(name, public)
    config = ydapi.Config("TradingServerIP=127.0.0.1\nTradingServerPort=1")
    for instance in (config, ydapi.Rejected("it", 1)):
        yield from (f"{type(instance).__name__}.{key}" for key in vars(instance) if key[0] != "_")


def test_nothing_public_has_gone_or_changed():
    recorded = Path(__file__).with_name("surface.txt").read_text().splitlines()
    assert len(recorded) > 500
    assert set(recorded) - set(surface()) == set()


if __name__ == "__main__":
    print(*surface(), sep="\n")
