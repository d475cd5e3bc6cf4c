"""The secure sums behind a community's total."""
