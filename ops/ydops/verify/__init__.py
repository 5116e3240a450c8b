"""Checking the flow: its replay, its copies against each other, and it against the exchange."""
