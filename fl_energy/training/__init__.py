"""How one model is fitted on one set of windows."""
