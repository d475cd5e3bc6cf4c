import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import mean_pinball_loss, root_mean_squared_error

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.runs.csv_files import write_csv
from fl_energy.workflows.fresh.issued import read_issued
from tests.browser import rendered
from tests.day_ahead.farms import farm_tables, local, morning_run, write_farms

LABEL, ODD = "lightgbm:local", "<b>=west</b>"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_farms(tmp_path_factory.mktemp("farms"), farm_tables())


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    settings = {"data__end": "2023-03-05", "quantiles": [0.1, 0.9], "models__lightgbm__trees": 30}
    return morning_run(data, tmp_path_factory.mktemp("run"), methods=[LABEL], **settings)


@pytest.fixture(scope="module")
def point_run(data, tmp_path_factory):
    """Without the other's interval, which a week has calibrated too narrowly."""
    settings = {"data__end": "2023-03-05", "models__lightgbm__trees": 30}
    return morning_run(data, tmp_path_factory.mktemp("point-run"), methods=[LABEL], **settings)


def changed(folder, change):
    tables = farm_tables()
    readings, weather = tables["west"]
    power = readings["power"].mask(readings["time"] >= "2023-03-20", change(readings["power"]))
    return write_farms(folder, tables | {"west": (readings.assign(power=power), weather)})


def test_without_newer_readings_it_gives_the_runs_own_scores(full_run, fleet):
    score = fl_energy.score(full_run, fleet, "lstm:finetune")
    assert "its own test period" in score.warnings[0]
    pd.testing.assert_frame_equal(score.predictions, full_run.predictions("lstm:finetune"), check_dtype=False)
    columns = ["nrmse", "nmae", "skill"]
    expected = full_run.site_metrics.set_index(["method", "site"])[columns]
    found = score.by_site.set_index(["method", "site"])[columns]
    assert set(found.index.levels[0]) == {"lstm:finetune", "persistence", "seasonal-naive", "clear-sky"}
    pd.testing.assert_frame_equal(found, expected.loc[found.index], check_index_type=False)


def test_forecast_score_and_the_run_agree_on_an_origin(run, data):
    origin, columns = local("2023-03-02 10:00"), ["site", "time", "forecast", "q0.1", "q0.9"]
    score = fl_energy.score(run, data, LABEL, since="2023-01-01")
    assert score.predictions["origin"].min() == run.predictions()["origin"].min() and "has learnt" in score.warnings[0]
    tables = score.predictions, run.predictions(LABEL), fl_energy.forecast(run, data, LABEL, now=origin)
    first, *others = (table.loc[table["origin"] == origin, columns].reset_index(drop=True) for table in tables)
    assert len(first) == 72
    for other in others:
        pd.testing.assert_frame_equal(first, other, check_dtype=False)


def test_issued_files_are_scored_as_scikit_learn_would(run, data, tmp_path):
    for day in range(13, 16):
        flags = [
            "--now",
            f"2023-03-{day} 10:00",
            "--total",
            "--out",
            str(tmp_path / f"{day}.{'csv' if day % 2 else 'parquet'}"),
        ]
        assert main(["forecast", str(run.path), "--data", str(data), *flags, *["--local-time"] * (day == 13)]) == 0
    score = fl_energy.score(run, data, forecasts=tmp_path)
    rows = score.predictions.query("site == 'east'")
    assert len(rows) == 72 and set(rows["status"]) == {"ok"}
    assert score.warnings == ["The forecasts of 'total' are not scored. That needs a run with --total."]
    assert rows["actual"].tolist() == farm_tables()["east"][0].set_index("time")["power"][rows["time"]].tolist()
    week = score.by_week.query("method == 'issued' and site == 'east'").squeeze()
    assert week["week"] == pd.Timestamp("2023-03-13") and week["n"] == 72
    rmse = root_mean_squared_error(rows["actual"], rows["forecast"])
    pinball = np.mean([mean_pinball_loss(rows["actual"], rows[f"q{level}"], alpha=level) for level in (0.1, 0.9)])
    coverage = rows["actual"].between(rows["q0.1"], rows["q0.9"]).mean()
    assert week[["nrmse", "nquantile_loss", "coverage"]].tolist() == pytest.approx([rmse, pinball, coverage])


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (lambda power: power * 0.3, "bias"),
        (lambda power: power * 0, "lost skill"),
        (lambda power: power - 0.5, "beyond range"),
    ],
)
def test_a_changed_site_is_named_with_its_day(point_run, tmp_path, change, kind):
    score = fl_energy.score(point_run, changed(tmp_path, change), LABEL)
    assert score.drifted == ["west"]
    since = score.drift.set_index("kind").loc[kind, "since"]
    assert abs(pd.Timestamp(since) - pd.Timestamp("2023-03-20")) <= pd.Timedelta(days=3)


def test_an_interval_that_is_too_narrow_is_drift(run, data, tmp_path):
    score = fl_energy.score(run, data, LABEL, out=tmp_path)
    rows = score.predictions
    assert rows["actual"].between(rows["q0.1"], rows["q0.9"]).groupby(rows["site"]).mean().max() < 0.65
    assert score.drifted == ["east", "north", "west"] and set(score.drift["kind"]) == {"interval"}
    assert "Drifted: 3 of 3" in (tmp_path / "score.html").read_text()
    wide = {f"q{level}": rows["forecast"] + (rows["actual"] - rows["forecast"]).quantile(level) for level in (0.1, 0.9)}
    assert not fl_energy.score(run, data, forecasts=rows.assign(**wide)).drifted


def test_the_exit_status_the_tables_and_the_page(run, point_run, data, tmp_path, capsys):
    command, out = ["score", str(point_run.path), "--out", str(tmp_path / "out"), "--data"], tmp_path / "out"
    assert main([*command, str(data)]) == 0
    assert main([*command, str(changed(tmp_path / "data", lambda power: power * 0.3))]) == 3
    assert "Site 'west' has drifted since 2023-03-" in capsys.readouterr().out
    assert json.loads((out / "score.json").read_text())["drifted"] == ["west"]
    assert set(pd.read_csv(out / "drift.csv").query("current")["site"]) == {"west"}
    assert main(["score", str(run.path), "--data", str(data), "--out", str(data)]) == 2
    assert main(["score", str(run.path), "--data", str(data), "--out", str(out)]) == 3
    page, console = rendered(out / "score.html", tmp_path / "profile")
    assert not console and page.count('class="main-svg"') >= 2


def test_a_loggers_code_is_not_scored_and_a_missing_site_is_named(run, data, tmp_path):
    folder = changed(tmp_path, lambda power: power.mask(power.index == 1500, 65535))
    (folder / "east.csv").unlink()
    score = fl_energy.score(run, folder)
    assert score.predictions["actual"].max() <= 1 and set(score.by_site["site"]) == {"north", "west"}
    assert "'east' is not scored" in score.warnings[0] and "1 impossible" in score.warnings[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("site;origin;time;forecast\na;1;2;3\n", "has no column"),
        ("site,origin,time,forecast\na,2023-03-13T09:00Z,13/03/2023 10:00,1\n", "row 2: time is '13/03/2023 10:00'"),
        ("site,origin,time,forecast\na,2023-03-13T09:00,2023-03-13T10:00,1\n", "must be a time with an offset"),
        ("site,origin,time,forecast\na,2023-03-13T09:00Z,2023-03-13T10:00Z,1,5\n", "more cells than its header"),
        ("site,origin,time,forecast\na,2023-03-13T09:00Z,2023-03-13T10:00Z,\n", "forecast is 'nan'"),
    ],
)
def test_a_file_that_is_no_forecast_is_refused(tmp_path, text, cause):
    (tmp_path / "f.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_issued(tmp_path, None, True, [])


@given(
    st.sampled_from([ODD, "007", "NA", "'a", 'x,"y"']),
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=6),
    st.sampled_from([None, "UTC", "Europe/Berlin", "America/St_Johns"]),
)
def test_a_written_forecast_reads_back(tmp_path_factory, site, values, zone):
    times = pd.date_range("2023-10-28 23:00", periods=len(values), freq="h", tz=zone and "UTC", unit="us")
    shown = times.tz_convert(zone) if zone else times
    file = tmp_path_factory.mktemp("issued") / "f.csv"
    write_csv(file, pd.DataFrame({"site": site, "origin": shown[0], "time": shown, "forecast": values}))
    rows = read_issued(file, None, bool(zone), [])
    assert set(rows["site"]) == {site} and rows["time"].tolist() == times.tolist()
    assert rows["forecast"].tolist() == pytest.approx(values)


def test_origins_without_weather_are_not_replayed(point_run, tmp_path):
    tables = {
        name: (rows, weather[weather["issued"] < "2023-03-15"]) for name, (rows, weather) in farm_tables().items()
    }
    score = fl_energy.score(point_run, write_farms(tmp_path, tables), LABEL)
    # The last issue, of 14 March at noon, reaches 60 hours ahead.
    assert score.predictions["origin"].max() == local("2023-03-15 10:00")
    assert not score.drifted and "'east' has no weather for" in " ".join(score.warnings)
