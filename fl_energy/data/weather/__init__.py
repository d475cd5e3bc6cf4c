"""Weather forecasts as they were known at each origin, what follows from them, and the sun."""
