"""Presentation only: the terminal, pages, charts and tables."""
