"""Setting up, inspecting, steering and repairing a cluster."""
