"""Clients: one `session.py` for each connection, all served by the `desk.py`. No I/O."""
