"""How hosts, and a guard and its ydServer, reach each other."""
