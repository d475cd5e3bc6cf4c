"""Gaps, faulty readings, and the bounds that a site keeps to."""
