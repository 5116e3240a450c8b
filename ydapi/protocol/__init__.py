"""The client's side of the wire protocol. It does no I/O and reads no clock."""
