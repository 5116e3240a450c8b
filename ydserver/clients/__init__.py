"""Clients, with no I/O. The `desk.py` serves each connection's `session.py`: the `door.py` lets it
in, the `intake.py` takes its requests, and the `feed.py` gives it market data."""
