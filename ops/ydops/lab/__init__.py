"""The demo, the chaos scenarios and the benchmark, which all run on a scratch cluster."""
