"""Growing trees in batches, and searching their settings."""
