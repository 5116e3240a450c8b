"""The sums: margin, fees, reservations, trades, combinations and settlement."""
