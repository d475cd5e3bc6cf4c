"""How much a score may tell. docs/reference/privacy.md says what remains."""

import math
from dataclasses import dataclass

# In a row of coarse scores: how many digits they have.
DIGITS = "digits"
# With fewer, a mean and a mean square give the readings back.
FEWEST_ROWS = 3
_FEWEST_COARSE_ROWS = 30
# From here on, a third digit still spans many rows.
_MANY_ROWS = 5000
_RELATIVE = ("nrmse", "nmae", "nquantile_loss", "ncrps", "nwidth")
_SHARES = ("r2", "maape", "skill", "coverage", "coverage_error")


@dataclass(frozen=True)
class Discretion:
    coarse: bool = False
    diagnostics: bool = True
    fewest_rows: int = FEWEST_ROWS

    @property
    def rows_of_a_lead(self) -> int:
        """With fewer, all leads share one score."""
        return max(self.fewest_rows, _FEWEST_COARSE_ROWS * self.coarse)


def significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def rounded_mean(mean: float, rows: int) -> float:
    """A normalised mean, on a grid that one row's error cannot be read from."""
    grid = 10.0 ** math.ceil(math.log10(1 / max(rows, 1)))
    return round(mean / grid) * grid if math.isfinite(mean) else mean


def coarsened(scores: dict[str, float], rows: int, normaliser: float) -> dict[str, float]:
    """All that is in the data's unit follows from rounded figures, so that no ratio gives more digits or the peak."""
    digits, size = 3 if rows >= _MANY_ROWS else 2, significant(normaliser, 2)
    coarse = scores | {key: round(scores[key], digits) for key in _SHARES if key in scores}
    coarse |= {key: significant(scores[key], digits) for key in _RELATIVE if key in scores}
    coarse["nmbe"], coarse["nmse"] = rounded_mean(scores["nmbe"], rows), coarse["nrmse"] ** 2
    in_unit = {key.removeprefix("n"): coarse[key] * size for key in (*_RELATIVE, "nmbe") if key in scores}
    return coarse | in_unit | {"mse": coarse["nmse"] * size**2, DIGITS: digits}
