"""The settings: their schema by section, and how they are loaded."""
