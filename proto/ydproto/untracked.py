"""The base of the small objects that there are as many of as working orders."""

import msgspec


class Untracked(msgspec.Struct, gc=False):
    """Kept from the garbage collector, whose pauses would grow with the orders.

    So it must not be part of a cycle.
    """
