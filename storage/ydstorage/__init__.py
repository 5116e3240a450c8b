"""The flow on disk: batches, a node's identity and its epoch promise. Internal."""
