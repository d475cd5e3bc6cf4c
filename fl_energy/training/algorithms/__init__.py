"""Algorithms with a client side. The built-in ones use only what a user's own can, and register by being imported."""

from fl_energy.training.algorithms import fedbn, fedper, scaffold  # noqa: F401
