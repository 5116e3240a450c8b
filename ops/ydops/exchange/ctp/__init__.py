"""A broker's CTP front on the simulated exchange, against which the CTP seat is tested.

It is as awkward as CTP is documented to be, and all that it knows follows from the audit log.
"""
