"""Grids: settings crossed with methods and seeds."""
