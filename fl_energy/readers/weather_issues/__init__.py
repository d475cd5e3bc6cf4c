"""Files that hold every issue of a weather forecast, and so repeat their stamps."""
