"""A participant: its ClientApp, its sites and their state."""
