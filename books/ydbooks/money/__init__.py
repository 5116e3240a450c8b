"""The money rules: margin, fees, reservations, trades, combinations and settlement."""
