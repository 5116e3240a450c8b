"""What is deployed beside a cluster: Prometheus, Grafana and systemd files, and traders."""
