"""`ydctl chaos`: faults under load, and the six promises checked afterwards."""
