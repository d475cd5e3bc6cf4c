"""A model's inputs: which they are, and how a site's series becomes them."""
