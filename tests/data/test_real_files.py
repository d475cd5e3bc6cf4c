"""The public data sets, against the figures that come with them."""

import pandas as pd
import pytest

from tests.files import read, series_of

FLUVIUS = {"Offtake Day": 723.492, "Offtake Night": 738.829, "Injection Day": 81.319, "Injection Night": 43.611}


@pytest.mark.parametrize(
    ("file", "target", "zone", "rows", "total"),
    [
        ("enedis_consoexemple.csv", "Valeur", None, 17_520, 14_605_198),
        *[("fluvius_15min_totals.csv", name, "Europe/Brussels", None, total) for name, total in FLUVIUS.items()],
        ("e-redes-sample.xlsx", None, "Europe/Lisbon", 35_040, 50_528.436),
        ("enel_ExportData_settembre.csv", None, None, 2_880, 269.281),
        ("sma_tripower_5min.csv", "GridMs.TotW (Avg)", None, 4_032, 7_206_035),
        ("enphase_9999998_custom_report.csv", "Energy Produced", "Europe/Amsterdam", 16_296, 10_254_891),
    ],
)
def test_exports(real_data, file, target, zone, rows, total):
    values = read(real_data / "exports" / file, target, timezone=zone)
    assert values.sum() == pytest.approx(total, abs=1e-6)
    if rows:
        assert len(values) == rows and values.index.diff().nunique() == 1


def test_a_real_counter(real_data):
    path = real_data / "exports" / "homewizard_2022-09_15min_elec.csv"
    assert len(read(path, "Import T1")) == 2_880
    assert pd.Series(series_of(path, "Import T1").measured).sum() == pytest.approx(855.816)


def test_consumption_from_meter_columns_matches_the_utilitys_own(real_data):
    settings = {"data__timezone": "Europe/Zurich", "data__resample": "1h"}
    derived = {"use": {"add": ["Grid_Supply", "Generation"], "subtract": "Grid_Feed"}}
    ours = series_of(real_data / "aew" / "A.csv", "use", data__derived=derived, **settings)
    theirs = series_of(real_data / "aew" / "A.csv", "Overall", **settings)
    assert ours.length == 8759 and ours.measured[:-1] == pytest.approx(theirs.measured[:-1], abs=1e-6)
