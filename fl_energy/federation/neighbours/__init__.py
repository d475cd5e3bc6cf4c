"""The mean of the other sites' newest readings, by secure sums."""
