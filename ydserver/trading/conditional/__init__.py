"""Parked, conditional and protective orders: one mechanism, with no I/O.

They are in the flow, and so is the record in which one fires. `index.py` keeps them by what they
wait for, `rules.py` says what a tick means for one, and the primary's `watcher.py` asks it.
"""
