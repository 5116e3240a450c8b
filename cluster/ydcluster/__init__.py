"""What the daemons share: configuration, commit and election rules, and gRPC. Internal."""
