"""A site's readings and covariates on one regular clock, and the origins on it."""
