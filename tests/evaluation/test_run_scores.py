"""A run's scores against plain pandas on its predictions, and what a site on its own machine sends instead."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.reporting.verdicts.gains import gains_over
from tests.fleet import quick_experiment, quick_run
from tests.nodes import deploy

LEVELS = [0.1, 0.9]
TOMORROW = {"issue": "10:00", "deliver": "tomorrow", "horizon": 1}
PRIVATE = {"privacy__epsilon": 8, "federation__rounds": 2, "methods": ["ffnn:local", "ffnn:fedavg"]}


def with_pandas(rows, sizes):
    """By method and site."""
    rows = rows.assign(error=rows["forecast"] - rows["actual"])
    groups = rows.groupby(["method", "site"])
    size, mse = groups["site"].first().map(sizes), groups["error"].agg(lambda error: (error**2).mean())
    table = pd.DataFrame({"n": groups.size(), "nrmse": mse**0.5 / size})
    table["nmae"] = groups["error"].agg(lambda error: error.abs().mean()) / size
    table["r2"] = 1 - mse / groups["actual"].var(ddof=0)
    table["skill"] = 1 - table["nrmse"].div(table["nrmse"]["persistence"], level="site")
    if "q0.1" in rows:
        above = [rows["actual"] - rows[f"q{level}"] for level in LEVELS]
        loss = sum(np.maximum(level * gap, (level - 1) * gap) for level, gap in zip(LEVELS, above, strict=True)) / 2
        table["nquantile_loss"] = loss.groupby([rows["method"], rows["site"]]).mean() / size
    return table


def assert_scores_follow_from_predictions(run, sizes):
    expected = with_pandas(run.predictions(), sizes)
    found = run.site_metrics.set_index(["method", "site"]).loc[expected.index, expected.columns]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    means = expected.drop(columns="n").groupby("method").mean()
    np.testing.assert_allclose(run.summary().loc[means.index, means.columns], means, rtol=1e-9, atol=1e-12)
    assert run.metrics.groupby(["method", "site"])["n"].sum().equals(expected["n"])


def delivered(readings, zone, stamps, issue, horizon, first, last):
    """The measured (origin, time) pairs of the origins from `first` to `last`. No `horizon` means tomorrow."""
    times = readings.index
    step = times[1] - times[0]
    ends = times + step * int(stamps == "start")
    days = (ends - step).tz_convert(zone).tz_localize(None).normalize()
    origins = times
    if issue:
        wall = pd.DatetimeIndex([day + pd.Timedelta(f"{one}:00") for day in days.unique() for one in issue])
        origins = wall.tz_localize(zone, ambiguous=[True] * len(wall), nonexistent="shift_forward").tz_convert("UTC")
    pairs = set()
    for origin in origins[(origins >= first) & (origins <= last)]:
        now = np.flatnonzero((ends if issue else times) <= origin)[-1]
        tomorrow = origin.tz_convert(zone).tz_localize(None).normalize() + pd.Timedelta(days=1)
        targets = readings.iloc[now + 1 : now + 1 + horizon] if horizon else readings[days == tomorrow]
        if pd.notna(readings.iloc[now]):
            pairs |= {(origin, time) for time in targets.dropna().index}
    return pairs


@settings(max_examples=12)
@given(
    issue=st.lists(st.sampled_from(["00:00", "04:00", "10:00", "13:00", "22:00"]), max_size=4, unique=True).map(sorted),
    zone=st.sampled_from(["UTC", "Europe/Berlin", "America/Vancouver", "Australia/Sydney"]),
    step=st.sampled_from(["30min", "1h"]),
    stamps=st.sampled_from(["start", "end"]),
    horizon=st.sampled_from([None, 1, 5, 24, 31]),
)
@example(issue=["10:00", "22:00"], zone="Europe/Lisbon", step="1h", stamps="end", horizon=None)
@example(issue=["00:00", "06:00", "12:00", "18:00"], zone="Europe/Lisbon", step="1h", stamps="start", horizon=None)
def test_every_delivered_reading_is_scored_and_summaries_follow_from_the_rows(
    tmp_path_factory, issue, zone, step, stamps, horizon
):
    """The test period has a gap, and the clocks change within it."""
    horizon, times = horizon or (None if issue else 3), pd.date_range("2023-02-20", "2023-04-06", freq=step, tz="UTC")
    daily = 2 + np.sin(times.hour.to_numpy() / 24 * 2 * np.pi)
    readings = pd.Series(daily * np.random.default_rng(0).uniform(0.5, 1.5, len(times)), times, name="power")
    readings["2023-03-20 09:00":"2023-03-20 16:00"] = np.nan
    timing = {"issue": issue, "horizon": horizon or 1, "deliver": None if horizon else "tomorrow", "window": 1}
    data = {"target": "power", "kind": "load", "timezone": zone, "stamps": stamps}
    experiment = quick_experiment(None, methods=[], split={"train": "12d", "validation": "5d"}, quantiles=LEVELS)
    overrides = timing | {"data": data, "out": tmp_path_factory.mktemp("run")}
    run = fl_energy.run(experiment, overrides, data={"home": readings}, quiet=True)

    rows, site = run.predictions("persistence"), run.record["sites"]["home"]
    first, last = pd.Timestamp(site["periods"]["test"][0]), times[-1] - pd.Timedelta(days=3)
    found = rows[rows["origin"].between(first, last)]
    assert set(zip(found["origin"], found["time"], strict=True)) == delivered(
        readings, zone, stamps, issue, horizon, first, last
    )
    assert rows["actual"].tolist() == readings[rows["time"]].tolist()
    assert_scores_follow_from_predictions(run, {"home": readings[: site["periods"]["train"][1]].max()})


@pytest.fixture(scope="module")
def day_ahead(fleet, tmp_path_factory):
    methods = ["lightgbm:local", "ffnn:fedavg", "ffnn:finetune", "ensemble"]
    changes = TOMORROW | {"split": {"train": 0.4, "validation": 0.2}, "quantiles": LEVELS, "data__stamps": "start"}
    return quick_run(fleet, tmp_path_factory.mktemp("day-ahead"), methods=methods, **changes)


def test_the_nights_leads_do_not_spoil_r2_and_skill(day_ahead):
    assert_scores_follow_from_predictions(day_ahead, {"alder": 12, "birch": 17, "cedar": 22})


def test_the_headline_skill_is_against_the_best_baseline(day_ahead, capsys):
    errors = with_pandas(day_ahead.predictions(), {"alder": 12, "birch": 17, "cedar": 22})["nrmse"].unstack("method")
    best = errors[["persistence", "seasonal-naive", "clear-sky", "climatology"]].mean().idxmin()
    skill, row = (1 - errors["ensemble"] / errors[best]).mean(), day_ahead.summary().loc["ensemble"]
    assert best != "persistence" and row["baseline_skill"] == pytest.approx(skill) and skill < row["skill"]
    day_ahead.print_results()
    printed = capsys.readouterr().out
    assert re.search(rf"ensemble .* {re.escape(f'{skill:+.1%}')} ", printed) and f"best baseline, {best}" in printed


def test_an_ensemble_costs_what_its_members_cost_with_shared_rounds_once(day_ahead):
    entries, history = day_ahead.methods, day_ahead.history
    assert entries["ffnn:finetune"]["shared_rounds"] == {"method": "ffnn:fedavg", "rounds": 3}
    played = history[(history["method"] != "ffnn:finetune") | (history["round"] > 3)]
    row = day_ahead.summary().loc["ensemble"]
    assert (row["rounds"], row["seconds"]) == (len(played), pytest.approx(played["seconds"].sum()))
    assert row["bytes_up"] > entries["ffnn:finetune"]["bytes_up"] + entries["lightgbm:local"]["bytes_up"]


def test_one_issued_day_is_scored_over_its_rows_together(day_ahead, fleet):
    issued = fl_energy.forecast(day_ahead, fleet, now="2023-03-20 10:00")
    score = fl_energy.score(day_ahead, fleet, forecasts=issued)
    flat = day_ahead.predictions("persistence").query("origin == @issued.origin[0]")
    expected = with_pandas(pd.concat([score.predictions, flat]), {"alder": 12, "birch": 17, "cedar": 22}).loc["issued"]
    columns = ["n", "nrmse", "nmae", "skill", "nquantile_loss"]
    np.testing.assert_allclose(score.by_site.query("method == 'issued'")[columns], expected[columns])
    assert (expected["nrmse"] > expected["nmae"]).all() and (expected["skill"] > 0).all()


def test_a_private_simulation_has_exact_scores(fleet, tmp_path):
    run = quick_run(fleet, tmp_path / "private", **PRIVATE)
    plain = quick_run(fleet, tmp_path / "plain", federation__rounds=2, methods=["ffnn:local"])
    assert_scores_follow_from_predictions(run, {"alder": 12, "birch": 17, "cedar": 22})
    assert gains_over(run, "ffnn:local")["persistence"] == gains_over(plain, "ffnn:local")["persistence"]
    assert run.methods["ffnn:local"]["validation_nrmse"] == plain.methods["ffnn:local"]["validation_nrmse"]
    assert "digits" not in run.summary() and "Scores are coarse" not in (run.path / "report.html").read_text()


@pytest.fixture
def node(fleet, tmp_path, monkeypatch):
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path / "home"))
    return {"data": fleet / "site0.csv"}


def at_the_node(run):
    (kept,) = (run.path.parent / "home" / "runs").glob("*/*/checkpoints/predictions")
    return pd.concat(map(pd.read_parquet, kept.glob("*/*.parquet")))


def rmse_of(rows, method):
    return ((rows["forecast"] - rows["actual"])[rows["method"] == method] ** 2).mean() ** 0.5


def test_coarse_scores_say_so_and_show_no_more_digits_than_they_have(node, tmp_path, capsys):
    deploy([node], tmp_path / "run", **PRIVATE, data__kind="load")
    run = fl_energy.open_run(tmp_path / "run")
    shown = f"{rmse_of(at_the_node(run), 'persistence') / 12:#.2g}"
    assert run.summary().loc["persistence", ["nrmse", "digits"]].tolist() == [float(shown), 2]
    capsys.readouterr()
    run.print_results()
    page = re.sub(r"<script.*?</script>|<pre>.*?</pre>", "", (run.path / "report.html").read_text(), flags=re.DOTALL)
    for text in (capsys.readouterr().out, fl_energy.table(run), page.split("<h1>")[1].split('<h2 id="privacy')[0]):
        assert (
            "coarse" in text and re.search(rf"\b{shown}\b", text) and not re.search(r"0\.[1-9]\d\d|[+-]\d+\.\d%", text)
        )


def test_discreet_false_has_a_private_runs_sites_send_exact_scores_with_a_warning(node, tmp_path):
    deploy([node], tmp_path / "run", **PRIVATE, data__kind="load", discreet=False)
    run = fl_energy.open_run(tmp_path / "run")
    errors = run.site_metrics.set_index("method")["rmse"]
    assert errors["ffnn:fedavg"] == pytest.approx(rmse_of(at_the_node(run), "ffnn:fedavg"), rel=1e-12)
    assert any("`discreet` is false" in warning for warning in run.stored.warnings)
    assert run.methods["ffnn:local"]["diagnostics"] and not run.methods["ffnn:fedavg"]["diagnostics"]


def test_a_horizon_that_weighs_one_reading_less_turns_a_nodes_scores_coarse(node, tmp_path):
    """Twice the sum at one lead, less the sum at two, would be the first reading's error."""
    for horizon in (1, 2):
        deploy([node], tmp_path / f"run{horizon}", methods=[], data__kind="load", horizon=horizon)
    assert ["digits" in fl_energy.open_run(tmp_path / f"run{horizon}").summary() for horizon in (1, 2)] == [False, True]


@pytest.mark.parametrize(
    "name", ["metrics.csv", "site_metrics.csv", "history.csv", "predictions.parquet", "summed.parquet"]
)
def test_a_file_that_was_cut_short_is_named(day_ahead, tmp_path, capsys, name):
    file = shutil.copytree(day_ahead.path, tmp_path / "run") / name
    whole = file.read_bytes()
    line_ends = [whole.index(b"\n") + 1, whole.rindex(b"\n", 0, -1) + 1]
    for size in (0, len(whole) // 2, len(whole) - 3, *line_ends):
        file.write_bytes(whole[:size])
        assert main(["report", str(file.parent)]) == 2 and f"{file} " in capsys.readouterr().err
    file.unlink()
    if name != "summed.parquet":
        with pytest.raises(InputError, match=name):
            fl_energy.report(file.parent)
