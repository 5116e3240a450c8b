"""ydctl and what it drives. Internal, but for the modules that the manual names."""
