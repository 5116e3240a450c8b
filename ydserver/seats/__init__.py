"""Exchange seats: `seat.py` is the interface, `session.py` runs one, and `router.py` chooses."""
