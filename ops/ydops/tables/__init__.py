"""Users' tables of instruments, rates, accounts and ticks. docs/files.md is the manual."""
