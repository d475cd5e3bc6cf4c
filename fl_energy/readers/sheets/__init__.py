"""Finding the table in a grid of cells: its header, its rows, their keys and their numbers."""
