"""The sockets: finding the primary, staying connected, and sending by TCP, UDP or XTCP."""
