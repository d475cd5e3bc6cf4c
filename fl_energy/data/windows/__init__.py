"""Inputs and targets as windows, by period."""
