"""Lasting changes in a site's size, and the factor by which forecasts follow them."""
