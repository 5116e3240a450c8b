"""The trading core, with no I/O and no clock.

The primary decides (`requests.py`, `reports.py`), which changes nothing and gives records. Every
ydServer applies those records (`apply.py`), which is the only way in which the state changes.
"""
