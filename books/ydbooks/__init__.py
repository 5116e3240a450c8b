"""The money rules, written once for ydServer and ydapi. Integers only. Internal."""
