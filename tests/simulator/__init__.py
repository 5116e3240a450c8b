"""Runs the production rules on a virtual clock, network and disk.

See docs/developers/simulator.md.
"""
