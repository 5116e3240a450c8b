"""What a host reports: status, metrics, health checks and the record of operator actions."""
