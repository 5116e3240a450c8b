"""The simulated exchange, against whose records the OMS is checked.

It keeps no money or positions, and gives the OMS no safety net.
"""
