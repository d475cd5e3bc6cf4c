"""Numbers as whole multiples of a resolution, in the 64-bit ring in which masks cancel."""

import numpy as np

RESOLUTION = 2.0**-24


class OutOfRangeError(ArithmeticError):
    """A term could make the sum wrap round."""


def largest_term(terms: int) -> float:
    """A power of two, so that the comparison with it is exact."""
    return 2.0 ** (63 - (terms - 1).bit_length()) * RESOLUTION


def encoded(values: np.ndarray, terms: int) -> np.ndarray:
    """For a sum of so many terms."""
    rounded = np.rint(np.asarray(values, np.float64) / RESOLUTION)
    if not (np.abs(rounded) < largest_term(terms) / RESOLUTION).all():
        raise OutOfRangeError(f"a term of a secure sum of {terms} must be finite and below {largest_term(terms):.3g}")
    return rounded.astype(np.int64).view(np.uint64)


def decoded(total: np.ndarray) -> np.ndarray:
    return total.view(np.int64) * RESOLUTION
