"""What the daemons share: consensus, configuration, transport and monitoring. Internal."""
