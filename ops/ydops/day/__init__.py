"""The trading day: opening it, closing it, and what is kept of it. docs/day.md is the manual."""

from ydops.day.calendar import trading_day
from ydops.day.opening import day_parts, first_batches, opening_batches, opening_facts

__all__ = ["day_parts", "first_batches", "opening_batches", "opening_facts", "trading_day"]
