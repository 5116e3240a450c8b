"""The trading core, with no I/O and no clock.

Each module has a subject's deciding and applying side by side. The primary decides, which changes
nothing. Every ydServer applies the records, which is the only way in which `state.py` changes.
"""
