"""Ask, evaluate, tell: the one step, and the loops round it."""
