"""Failure modes that compete over time: `modes` is the entry, and `form` and `sampling` are its methods."""
