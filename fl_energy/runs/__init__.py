"""The run folder: its record, its paths and its stored models."""
