"""Exchange seats. `seat.py` is the interface; `takeover.py` is what follows each logon."""
