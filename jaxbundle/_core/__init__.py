"""Types, flattening and array helpers that every layer shares."""
