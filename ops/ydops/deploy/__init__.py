"""Putting a cluster on real hosts: certificates, bundles, checks, and files for other programs."""
