"""Days read back from the flow: the replay, the statements, and what clients fetch of them."""
