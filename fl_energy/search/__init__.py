"""Tuning studies: Ray Tune runs the trials, and Optuna chooses and records them."""
