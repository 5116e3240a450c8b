"""What a strategy reads: orders, positions, events, instruments and the market."""
