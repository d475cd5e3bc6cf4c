from datetime import date

import pandas as pd
import pytest

from fl_energy.reporting import formats
from fl_energy.reporting.charts.run_charts import RunCharts
from fl_energy.reporting.local_time import LocalClock, local_periods
from fl_energy.reporting.verdicts.sentences import verdict_over_seeds, verdict_warnings
from fl_energy.reporting.verdicts.typical_error import typical_error, unit_of
from fl_energy.runs.stored_run import StoredRun
from tests.fleet import SITES


def changed(run, **by_site):
    sites = {name: site.but(**by_site.get(name, {})) for name, site in run.stored.sites.items()}
    return StoredRun(run.path, run.stored.but(sites=sites))


def absolute_errors(run, method):
    rows = run.predictions(method)
    return (rows["forecast"] - rows["actual"]).abs().groupby(rows["site"]).mean()


def test_page_terminal_and_seeds_give_the_test_days_and_the_error_in_the_datas_terms(full_run, capsys):
    winner = full_run.summary()["nrmse"].idxmin()
    errors, times = absolute_errors(full_run, winner), full_run.predictions(winner)["time"]
    share = (errors[list(SITES)] / [12, 17, 22]).mean()
    full_run.print_results()
    page = (full_run.path / "report.html").read_text().replace("&#39;", "'")
    for text in (page, capsys.readouterr().out, " ".join(verdict_over_seeds([full_run]))):
        assert f"from {times.min():%F} to {times.max():%F} (" in text and "for only part of that" in text
        assert f"is {errors.mean():#.3g} in units of 'power', or {share:.1%} of a site's capacity." in text
        assert "very different size" not in text


def test_unlike_sites_are_not_hidden_in_a_mean(full_run, tmp_path):
    errors, metrics = absolute_errors(full_run, "persistence"), full_run.site_metrics
    mixed = changed(full_run, alder={"target": "power_kw"}, birch={"target": "P [W]"})
    assert (
        f"it is {errors['alder']:#.3g} kW at alder, {errors['birch']:#.3g} W at birch"
        in typical_error([mixed], "persistence")[1]
    )
    metrics.loc[metrics["site"] == "birch", "mae"] *= 10
    metrics.to_csv(tmp_path / "site_metrics.csv", index=False)
    larger = changed(StoredRun(tmp_path, full_run.stored), **{site: {"target": "power_kw"} for site in SITES})
    expected = f"from {errors['alder']:#.3g} kW at alder to {10 * errors['birch']:#.3g} kW at birch."
    assert typical_error([larger], "persistence")[1].endswith(expected)


def test_a_unit_is_named_only_where_the_column_leaves_no_doubt():
    shown = {"Produced Energy (kWh)": "kWh", "energy_kwh": "kWh", "load_mw": "MW", "P [mW]": "mW", "power_w": "W"}
    shown |= {"Yield (kWh/kWp)": "kWh/kWp", "5 kW plant (Wh)": "Wh", "KWH total": "kWh"}
    shown |= dict.fromkeys(
        ["power", "roof W", "5 kW plant", "kwh_per_kwp", "price EUR/MWh", "kw_or_kwh", "phase (A)", ""]
    )
    assert {name: unit_of(name) for name in shown} == shown


def test_amounts_have_no_exponent():
    assert [*map(formats.amount, (0, 0.00001234, 9.996, 123456.7))] == ["0.00", "0.0000123", "10.0", "123,457"]


@pytest.mark.parametrize(
    ("stamp", "zone", "stamps", "step", "day"),
    [
        ("2023-06-30T22:00:00+00:00", "Europe/Berlin", None, "1h", "2023-07-01"),
        ("2023-06-30T22:00:00+00:00", "Europe/Berlin", "end", "1h", "2023-06-30"),
        ("2023-07-01T03:00:00+00:00", "America/Chicago", "start", "1h", "2023-06-30"),
        ("2023-07-01T00:00:00", None, "end", "15min", "2023-06-30"),
        # Resampled days end at the midnight of standard time, an hour into a summer's day.
        ("2023-06-30T23:00:00+00:00", "Europe/Berlin", "end", "24h", "2023-06-30"),
    ],
)
def test_a_reading_is_of_its_local_day(stamp, zone, stamps, step, day):
    assert str(LocalClock(zone, stamps, pd.Timedelta(step)).day(stamp)) == day


def test_a_record_without_zones_takes_those_of_its_settings(full_run):
    periods = {"train": ["2023-03-04T15:00:00+00:00"] * 2, "test": ["2023-03-04T16:00:00+00:00"] * 2}
    older = changed(full_run, alder={"zone": None, "stamps": None, "periods": periods}).stored
    older = older.but(config=older.config.with_data(timezone="Asia/Tokyo", stamps="end"))
    assert local_periods(older)["alder"] == {"train": [date(2023, 3, 4)] * 2, "test": [date(2023, 3, 5)] * 2}


def test_warnings_and_plots_are_on_the_sites_clock(full_run):
    periods = full_run.stored.sites["alder"].periods | {"train": ["2023-03-05T00:00+00:00", "2023-04-30T15:00+00:00"]}
    run = changed(full_run, alder={"zone": "Asia/Tokyo", "periods": periods})
    assert "'alder' trains until 2023-05-01" in verdict_warnings(run)[0]
    times = full_run.predictions("persistence", "alder").query("lead == 2")["time"] + pd.Timedelta(hours=9)
    assert RunCharts(run).forecast_at("alder", "persistence")["data"][0]["x"] == list(times.dt.strftime("%F %T"))
