"""The primary's decisions. Each reads the state, changes none of it, and gives one record."""
