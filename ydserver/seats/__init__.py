"""Exchange seats: `seat.py` is the interface, `session.py` runs one, and `router.py` chooses.

A session here is always a seat's logon at its exchange.
"""
