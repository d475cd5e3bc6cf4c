"""What a site on its own machine allows."""
