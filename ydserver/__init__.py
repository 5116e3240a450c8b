"""ydServer: the trading core, client sessions and exchange seats. Internal."""
