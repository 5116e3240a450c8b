"""The checks before an order is sent, and the rules that restrict an account afterwards."""
