"""Synthetic windows, for one-shot federation."""
