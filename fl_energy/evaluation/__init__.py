"""Scores, and comparisons between methods."""
