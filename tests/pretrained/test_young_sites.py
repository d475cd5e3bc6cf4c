"""Sites with a few days of readings."""

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from tests.day_ahead.farms import FARMS, ZONE, local, morning_experiment, morning_run, write_farms
from tests.nodes import deploy
from tests.pretrained.tiny import with_chronos

ZERO_SHOT, MORNING, LEVELS = "chronos:zero-shot", "2023-03-08 10:00", ["q0.1", "q0.5", "q0.9"]


def with_newcomer(folder, tables, days=3, until=MORNING, others=FARMS):
    readings, weather = tables["east"]
    recent = readings[readings["time"].between(local(MORNING) - pd.Timedelta(days=days), local(until))]
    return write_farms(folder, {name: tables[name] for name in others} | {"new": (recent, weather)})


def assert_is_the_pretrained_forecast(rows, corrected, farms):
    """The newcomer has the readings of `east`, and three days fill the context."""
    rows, expected = rows[rows["site"] == "new"], fl_energy.forecast(corrected, farms, ZERO_SHOT, now=MORNING)
    assert set(rows["method"]) == {ZERO_SHOT} and set(rows["status"]) == {"ok"} and (rows["q0.1"] < rows["q0.9"]).any()
    np.testing.assert_allclose(rows[LEVELS], expected[expected["site"] == "east"][LEVELS], atol=1e-3)


@pytest.mark.parametrize("clients", [{}, {"both": ["east", "new"], "others": ["north", "west"]}])
def test_one_among_older_sites_is_forecast_and_changes_nothing_for_them(
    corrected, farms, tables, tiny_chronos, tmp_path, clients
):
    data = with_newcomer(tmp_path / "data", tables)
    run = morning_run(data, tmp_path / "run", **with_chronos(tiny_chronos, data__clients=clients))
    assert list(run.record["young"]) == ["new"] and list(run.record["sites"]) == list(FARMS)
    if not clients:
        pd.testing.assert_frame_equal(*(one.predictions("leadwise:finetune") for one in (run, corrected)))
    rows = fl_energy.forecast(run, data, "leadwise:finetune", now=MORNING, total=True, strict=True)
    assert_is_the_pretrained_forecast(rows, corrected, farms)
    sums = rows[rows["site"] != "total"].groupby("time")["forecast"].sum()
    np.testing.assert_allclose(rows[rows["site"] == "total"]["forecast"], sums)
    assert any("'new' had too few days" in text for text in fl_energy.score(run, data).warnings)
    assert_is_the_pretrained_forecast(fl_energy.forecast(run, data, "persistence", now=MORNING), corrected, farms)


@pytest.mark.by_hand
def test_an_update_takes_one_in_and_a_later_one_trains_it(corrected, farms, tables, tmp_path):
    data = with_newcomer(tmp_path / "data", tables)
    first = fl_energy.update(corrected, data, "leadwise:finetune", {"data.end": "2023-03-08"}, out=tmp_path / "first")
    assert_is_the_pretrained_forecast(fl_energy.forecast(first, data, now=MORNING), corrected, farms)
    data = with_newcomer(tmp_path / "data", tables, until="2023-04-05")
    second = fl_energy.update(first, data, out=tmp_path / "second", quiet=True)
    assert "new" in second.record["sites"] and "young" not in second.record
    rows = fl_energy.forecast(second, data, "leadwise:finetune", now="2023-04-03 10:00")
    assert set(rows["method"]) == {"leadwise:finetune"} and rows["site"].nunique() == 4


def test_an_update_has_the_rule_of_a_run_and_goes_on_without_a_dead_meter(corrected, tables, tmp_path):
    readings, weather = tables["east"]
    dead = readings[readings["time"].between(local("2023-03-17 00:00"), local("2023-03-20 00:00"))].assign(power=0.0)
    fleet = tables | {"dead": (dead, weather)}
    data = with_newcomer(tmp_path / "data", fleet, 14, "2023-03-20", others=fleet)
    updated = fl_energy.update(corrected, data, "leadwise:finetune", {"data.end": "2023-03-20"}, out=tmp_path / "run")
    assert list(updated.record["young"]) == ["new"] and list(updated.record["sites"]) == list(FARMS)
    assert "'dead' has read only 0 so far" in " ".join(updated.record["warnings"])
    with pytest.raises(InputError, match="has read only 0 so far"):
        fl_energy.join(corrected, data / "dead.csv", overrides={"out": tmp_path / "joined"})


@pytest.mark.parametrize("spike", [65535, 40])
def test_a_spike_in_its_few_days_counts_as_a_gap(corrected, tables, tmp_path, spike):
    readings, weather = tables["east"]
    at, found = readings["time"] == local(MORNING) - pd.Timedelta("40h"), []
    for value in (np.nan, spike):
        spiked = {"east": (readings.assign(power=readings["power"].mask(at, value)), weather)}
        data = with_newcomer(tmp_path / f"data{value}", spiked, others=())
        joined = fl_energy.join(corrected, data, overrides={"out": tmp_path / f"joined{value}"}, quiet=True)
        found.append(fl_energy.forecast(joined, data, now=MORNING))
    pd.testing.assert_frame_equal(*found)
    assert "impossible readings: 1" in " ".join(joined.record["warnings"])


def test_one_joins(corrected, farms, tables, tmp_path, capsys):
    data = with_newcomer(tmp_path / "data", tables, others=())
    joined = fl_energy.join(corrected, data, overrides={"out": tmp_path / "joined"})
    assert "Too few days" in capsys.readouterr().out and "Too few days" in (joined.path / "report.html").read_text()
    assert_is_the_pretrained_forecast(fl_energy.forecast(joined.path, data, now=MORNING), corrected, farms)
    for command in (joined.summary, lambda: fl_energy.update(joined, data), lambda: fl_energy.score(joined, data)):
        with pytest.raises(InputError, match="too few days"):
            command()


@pytest.mark.parametrize("days", [2, 8, 11, 16])
def test_a_run_of_one_works_whatever_its_age(tables, tiny_chronos, tmp_path, days):
    data = with_newcomer(tmp_path / "data", tables, days, others=())
    run = fl_energy.run(morning_experiment(data, out=tmp_path / "run", split={}, **with_chronos(tiny_chronos)))
    rows = fl_energy.forecast(run, data, now=MORNING)
    assert run.status == "complete" and len(rows) == 24 and rows[LEVELS].notna().all(axis=None)
    assert ("young" in run.record) == (days < 16) or days == 11


def test_one_on_its_own_machine_forecasts_there(tables, tiny_chronos, tmp_path, monkeypatch):
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path))
    (tmp_path / "policy.yaml").write_text(f"pretrained: {tiny_chronos}")
    data = with_newcomer(tmp_path / "data", tables)
    timing = {"data__kind": "wind", "data__timezone": ZONE, "issue": "10:00", "methods": "ffnn:fedavg"}
    nodes = [{"data": data / f"{name}.csv"} for name in ("east", "west", "new")]
    deploy(nodes, tmp_path / "run", **with_chronos(tiny_chronos, **timing))
    (own,) = tmp_path.glob("runs/*/new*")
    rows = fl_energy.forecast(own, data / "new.csv", now=MORNING)
    assert set(rows["method"]) == {ZERO_SHOT} and set(rows["status"]) == {"ok"}
