"""The simulated exchange: the witness against which the OMS is checked.

It keeps no money or positions, and gives the OMS no safety net.
"""
