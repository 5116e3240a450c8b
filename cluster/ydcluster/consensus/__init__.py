"""Commit and election. Nothing here does I/O or reads a clock; `node.py` says how to drive it."""
