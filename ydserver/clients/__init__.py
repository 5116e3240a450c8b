"""Serving clients, with no I/O.

`connections.py` gives each connection its turn, `login.py` lets it in, `requests.py` decides what
it sends, and `market_data.py` gives it prices. A `Session` here is always a client's connection.
"""
