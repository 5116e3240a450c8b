"""Opening, closing and archiving a trading day. See docs/brokers/trading-day.md."""
