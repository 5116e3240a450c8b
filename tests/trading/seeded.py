"""Settings for property tests that try the same examples on every run."""

import os

from hypothesis import HealthCheck, settings


def seeded(examples):
    """YD_EFFORT=50 tries fifty times as many."""
    return settings(
        max_examples=examples * int(os.environ.get("YD_EFFORT", "1")),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
