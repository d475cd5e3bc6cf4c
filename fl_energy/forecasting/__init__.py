"""From a finished model and its inputs to a forecast: calibration, ensembles, checks, fallbacks and totals."""
