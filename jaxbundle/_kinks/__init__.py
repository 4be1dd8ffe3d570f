"""Find the kinks of a traced function, and evaluate it with them smoothed."""
