"""Presentation only: the terminal, pages, charts and Weights & Biases."""
