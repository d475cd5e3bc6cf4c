import numpy as np
import pytest

from fl_energy.data.sites.catalog import Site
from fl_energy.runs.site_ledger import Ledger


@pytest.mark.parametrize(
    ("days", "shares", "is_exact"),
    [
        ((0, 10), 24, True),
        ((10, 12), 24, True),
        ((0, 11), 24, False),
        ((0, 11), 1, True),
        ((0, 10.5), 1, False),
        ((1, 9), 24, False),
        ((0, 34), 24, True),
    ],
)
def test_a_score_is_exact_unless_it_would_differ_from_another_by_a_few_readings(tmp_path, days, shares, is_exact):
    """The first is of ten days, by 24 leads."""
    ledger, site = Ledger(tmp_path / "ledger.sqlite"), Site(site="roof", file=tmp_path / "roof.csv")
    assert ledger.stands_apart("first", site, np.arange(240), 24, 24)
    assert ledger.stands_apart("second", site, np.arange(24 * days[0], int(24 * days[1])), 24, shares) == is_exact
