"""The seat for a broker's CTP counter. See docs/operators/ctp.md."""
