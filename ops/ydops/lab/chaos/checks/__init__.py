"""What chaos checks beyond the six promises: the money, the funds rule and the stop rule."""
