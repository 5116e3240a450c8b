"""ydctl's command line. Each command imports its own module, so that the others cost nothing."""
