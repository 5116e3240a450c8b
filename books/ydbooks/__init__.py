"""The accounts' books and money rules, shared by ydServer and ydapi. Integers only. Internal."""
