"""The broker's work: its tables, its accounts and the trading day."""
