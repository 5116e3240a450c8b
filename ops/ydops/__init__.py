"""ydctl and what it drives: set-up, the simulated exchange, the demo and benchmarks. Internal."""
