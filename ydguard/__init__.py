"""ydGuard: the parent of ydServer, and its link to the other hosts. Internal."""
