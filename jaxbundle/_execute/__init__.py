"""Ways to run a pure function of arrays. Nothing here knows of optimization."""
