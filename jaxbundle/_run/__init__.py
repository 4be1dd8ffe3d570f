"""Running a solve: its loop, its compiled programs, its saved state and its rule for `vmap`."""
