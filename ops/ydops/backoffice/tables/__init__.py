"""Users' tables of instruments, rates, accounts and ticks. docs/brokers/tables.md is the manual."""
