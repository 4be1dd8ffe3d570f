"""The parts of the method of multipliers: the smoothed function, its Newton step, its duals."""
