"""The trading core, with no I/O and no clock.

The primary decides (`decide/`), which changes nothing and gives records. Every ydServer applies
those records (`apply/`), which is the only way in which the state (`state.py`) changes.
"""
