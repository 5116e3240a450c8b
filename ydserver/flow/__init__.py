"""The flow on this host: writing and following it, its notifications and its checkpoints."""
