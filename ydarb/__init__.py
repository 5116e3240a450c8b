"""ydArb: the third copy of the flow, its relay, and the watch on the primary. Internal."""
