"""The weights of an ensemble's members at one site."""

import numpy as np
from scipy.optimize import nnls

# With this many days of validation, the best weights and equal ones count the same.
_DAYS_OF_DOUBT = 60


def blend_weights(forecasts: np.ndarray, actual: np.ndarray, days: float) -> np.ndarray:
    """`forecasts` has a column per member. The weights of the least squared error, drawn towards equal ones."""
    members = forecasts.shape[1]
    equal = np.full(members, 1 / members)
    errors = forecasts - actual[:, None]
    if not errors.any():
        return equal
    # Fitting zero error and a sum of one gives weights in the best proportion (Lawson and Hanson, 1974).
    weights, _ = nnls(
        np.vstack([errors / np.linalg.norm(errors), np.ones(members)]), np.eye(1, len(errors) + 1, len(errors))[0]
    )
    trust = days / (days + _DAYS_OF_DOUBT)
    return trust * weights / weights.sum() + (1 - trust) * equal
