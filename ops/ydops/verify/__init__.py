"""Replaying the flow, and checking its copies against each other and against the exchange."""
