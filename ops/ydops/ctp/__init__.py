"""Commands that log in to a CTP broker: `ydctl ctp tables` and `ydctl ctp probe`."""
