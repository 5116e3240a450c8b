"""Opening, closing and archiving a trading day. See docs/brokers/trading-day.md."""

from ydops.day.calendar import trading_day
from ydops.day.opening import day_parts, first_batches, opening_batches, opening_facts

__all__ = ["day_parts", "first_batches", "opening_batches", "opening_facts", "trading_day"]
