"""A community's total as a series of its own: each site's `terms`, their sums, and the `outlook` that follows."""
