"""What was tested is what runs, whatever faults the readings have."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fl_energy
from fl_energy.data.series.spreading import spread_energy
from tests.files import clock
from tests.fleet import quick_experiment, quick_run, statuses

HOURS, TESTED_FROM, LABEL = 24 * 45, 24 * 30, "ffnn:local"
TIMES = clock("2023-03-01", HOURS)
LOAD = (2 + np.sin(np.arange(HOURS) / 24 * 2 * np.pi)) * np.random.default_rng(0).lognormal(0, 0.2, HOURS)
SETTINGS = {
    "data__kind": "load",
    "data__stamps": "end",
    "split__train": "23d",
    "split__validation": "6d",
    "features__history": True,
    "methods": [LABEL],
    "federation__rounds": 1,
    "quantiles": [0.1, 0.9],
}
FAULTS = st.lists(
    st.tuples(
        st.sampled_from(["gap", "stuck", "zero", "code", "doubled"]),
        st.integers(TESTED_FROM, HOURS - 1),
        st.integers(1, 80),
    ),
    max_size=3,
)


def spoilt(faults):
    load = LOAD.copy()
    for fault, start, hours in faults:
        stop = {"code": start + 1, "doubled": HOURS}.get(fault, start + hours)
        changed = {"gap": np.nan, "stuck": 3.3, "zero": 0, "code": 65535, "doubled": 2.2 * load[start:]}
        load[start:stop] = changed[fault]
    return load


def as_file(load, counter):
    """A counter is read some minutes after every half hour, and so never on the hour."""
    if not counter:
        return pd.DataFrame({"time": TIMES, "power": load})
    minutes = np.arange(30, 60 * (HOURS - 1), 30) + np.random.default_rng(1).integers(1, 28, 2 * HOURS - 3)
    total = np.interp(minutes, 60 * np.arange(HOURS), np.nancumsum(load))
    read = pd.DataFrame({"time": TIMES[0] + pd.to_timedelta(minutes, "min"), "power": total})
    return read[~np.isnan(load[minutes // 60 + 1])]


def backtest(folder, table, **options):
    table.to_csv(folder / "home.csv", index=False)
    return quick_run(folder / "home.csv", folder / "run", **SETTINGS | options)


def numbers(rows):
    return rows.filter(regex="^(forecast|q0)").to_numpy()


@settings(max_examples=12)
@given(faults=FAULTS, origin=st.integers(TESTED_FROM + 24, HOURS - 30), counter=st.booleans(), daily=st.booleans())
@example(faults=[("stuck", 24 * 35, 72)], origin=24 * 40, counter=False, daily=True)
@example(faults=[("zero", 24 * 33, 30), ("stuck", 24 * 40 - 2, 40)], origin=24 * 40, counter=False, daily=False)
@example(faults=[("code", 24 * 36, 1), ("gap", 24 * 37, 9)], origin=24 * 40, counter=False, daily=False)
@example(faults=[], origin=24 * 40, counter=True, daily=False)
def test_forecast_and_score_equal_the_backtest_and_nothing_later_moves_it(
    tmp_path_factory, faults, origin, counter, daily
):
    table, now = as_file(spoilt(faults), counter), TIMES[origin // 24 * 24 + 10 if daily else origin]
    options = {"issue": "10:00", "deliver": "tomorrow", "horizon": 1} if daily else {}
    options |= {"data__resample": "1h"} if counter else {}
    run = backtest(tmp_path_factory.mktemp("whole"), table, **options)
    rows, arrived = run.predictions().query("origin == @now.tz_localize('UTC')"), table["time"] <= now

    for label in (LABEL, "seasonal-naive"):
        fresh, tested = fl_energy.forecast(run, table[arrived], label, now=now), rows[rows["method"] == label]
        if not any(start - 1 <= origin + 24 and start + hours > origin - 50 for _, start, hours in faults):
            assert set(fresh["status"]) == {"ok"} or any(fault == "doubled" for fault, *_ in faults)
        if set(fresh["status"]) == {"ok"}:
            np.testing.assert_allclose(numbers(fresh[fresh["time"].isin(tested["time"])]), numbers(tested), atol=1e-5)
    replayed = fl_energy.score(run, table, LABEL).predictions
    np.testing.assert_allclose(numbers(replayed), numbers(run.predictions(LABEL)), atol=1e-5)

    later = np.random.default_rng(origin).uniform(0.5, 2, len(table))
    other = table.assign(power=table["power"].where(arrived, table["power"] + later.cumsum() if counter else later))
    again = backtest(tmp_path_factory.mktemp("other"), other, **options).predictions()
    both = run.predictions().merge(again, on=["method", "origin", "time"])
    early = both["origin"] <= now.tz_localize("UTC")
    assert early.any() and both.loc[early, "forecast_x"].equals(both.loc[early, "forecast_y"])


def test_a_meter_that_was_stuck_counts_as_if_it_had_been_silent(tmp_path_factory):
    stuck, silent = (
        backtest(tmp_path_factory.mktemp(fault), as_file(spoilt([(fault, 24 * 35, 72)]), False)).predictions(LABEL)
        for fault in ("stuck", "gap")
    )
    since = TIMES[24 * 39].tz_localize("UTC")
    np.testing.assert_allclose(*(numbers(rows[rows["origin"] >= since]) for rows in (stuck, silent)), rtol=1e-6)
    assert len(stuck) > len(silent) + 2 * 70, "an outage is still scored"


def test_a_counters_step_is_estimated_until_its_next_reading_comes(tmp_path):
    minutes = np.cumsum([0, *np.resize([17, 26, 41], 2000)])
    minutes = np.append(minutes[minutes < 60 * 900 - 45], [60 * 900 - 30, 60 * 900 + 30, 60 * 901, 60 * 902, 60 * 903])
    total = minutes / 30 + np.sin(minutes / 300) * (minutes < 60 * 800) + 10 * (minutes > 60 * 900)
    table = pd.DataFrame({"time": TIMES[0] + pd.to_timedelta(minutes, "min"), "power": total})
    rows = backtest(tmp_path, table, data__resample="1h").predictions("persistence")
    hour = TIMES[900].tz_localize("UTC")
    # It had counted 2 an hour, and counts 10 more between half past and half past.
    assert rows.loc[rows["origin"] == hour, "forecast"].tolist() == pytest.approx([2, 2])
    assert rows.loc[rows["time"] == hour, "actual"].tolist() == pytest.approx([7, 7])


def test_no_later_stamp_decides_whether_a_spacing_was_a_gap():
    minutes = np.cumsum([0, *[30] * 12, *[60] * 12])
    energy = pd.Series(1.0, pd.Timestamp("2023-03-01") + pd.to_timedelta(minutes, "min"))
    ticks = pd.date_range("2023-03-01", periods=20, freq="h")
    whole = spread_energy(energy, ticks, "end")
    assert whole["final"].tolist()[:18] == [2] * 6 + [1] * 12
    for origin in ticks[1:19]:
        then = spread_energy(energy[:origin], ticks, "end")
        pd.testing.assert_series_equal(then["provisional"][:origin], whole["provisional"][:origin])


def test_one_site_may_have_an_impossible_reading_and_one_may_change_its_unit(tmp_path):
    frames = {
        name: pd.DataFrame({"power (kW)": load}, TIMES.rename("time"))
        for name, load in (("sound", LOAD), ("spoilt", np.where(np.arange(HOURS) == HOURS - 99, 65535, LOAD)))
    }
    run = fl_energy.run(quick_experiment("frames", out=tmp_path, **SETTINGS), data=frames, quiet=True)
    assert "<th>Impossible</th>" in (run.path / "report.html").read_text()
    expected = fl_energy.forecast(run, frames)
    frames["sound"] = frames["sound"].rename(columns={"power (kW)": "power (MW)"}) / 1000
    pd.testing.assert_frame_equal(fl_energy.forecast(run, frames), expected, rtol=1e-4)
    assert statuses(expected) == {"sound": "ok", "spoilt": "ok"}
