"""Which sites there are, and where their files lie."""
