"""What a release stored still opens, forecasts and resumes, with the numbers that the release itself got."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from sklearn.metrics import r2_score

import fl_energy
from fl_energy.data.sites.discovery import find_sites
from tests.stored.make_archive import KILLED

ARCHIVES = [Path(__file__).parent / "format-1.tar.xz"]
# Another processor rounds differently.
CLOSE = {"rtol": 1e-3, "atol": 1e-4}
FINISHED = [("finished", "fresh"), ("joined", "fresh-newcomer")]


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.name.partition(".")[0])
def stored(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def within(now, earlier):
    """Without the keys that have been added since."""
    if isinstance(now, list):
        return [within(*pair) for pair in zip(now, earlier, strict=True)]
    return {key: within(now[key], earlier[key]) for key in now if key in earlier} if isinstance(now, dict) else now


@pytest.mark.parametrize(("name", "fresh"), FINISHED)
def test_a_finished_run_forecasts_the_same(stored, name, fresh):
    run, expected = fl_energy.open_run(stored / name), json.loads((stored / f"{name}.json").read_text())
    assert (run.best_method, list(run.methods)) == (expected["best"], list(expected["forecasts"]))
    for label, numbers in expected["forecasts"].items():
        assert np.max(numbers) > 1
        # Each by itself, because the files end on different days.
        rows = pd.concat(
            fl_energy.forecast(run, site.file, label) for site in find_sites(run.config.data.but(path=stored / fresh))
        )
        np.testing.assert_allclose(rows.filter(regex="^(forecast|q)"), numbers, **CLOSE)


def test_a_finished_run_falls_back_is_scored_and_is_updated(stored):
    run = fl_energy.open_run(stored / "finished")
    rows = fl_energy.forecast(run, stored / "gone", now="2023-04-01 10:00")
    assert set(rows["status"]) == {"missing-usual-day"} and (rows["forecast"] > 1).all()
    score = fl_energy.score(run, stored / "data", "lstm:finetune").summary()
    assert score["nrmse"].iloc[0] == pytest.approx(run.summary().loc["lstm:finetune", "nrmse"], rel=1e-3)
    updated = fl_energy.update(run, stored / "data", "lstm:finetune", out=stored / "updated", quiet=True)
    assert all(site["old"] > 0 for site in updated.methods["lstm:finetune"]["update"].values())


@pytest.mark.parametrize("name", ["finished", "joined"])
def test_a_finished_run_opens_whole(stored, name):
    run, as_written = fl_energy.open_run(stored / name), json.loads((stored / name / "run.json").read_text())
    assert {"format_version": 1} | within(run.record, as_written) == as_written
    assert set(run.summary().index) == set(run.predictions()["method"]) == set(as_written["methods"])
    assert ("Adapted from the shared model" in fl_energy.report(run).read_text()) == (name == "joined")


def test_a_finished_runs_summary_is_of_each_sites_rows_together(stored):
    run = fl_energy.open_run(stored / "finished")
    sites = run.predictions("lstm:finetune").groupby("site")
    expected = np.mean([r2_score(rows["actual"], rows["forecast"]) for _, rows in sites])
    assert run.summary().loc["lstm:finetune", "r2"] == pytest.approx(expected, rel=1e-12)
    # As for sites that keep their predictions.
    (run.path / "predictions.parquet").unlink()
    from_leads = fl_energy.open_run(run.path).site_metrics
    assert from_leads["r2"].isna().all()
    pd.testing.assert_frame_equal(from_leads.drop(columns="r2"), run.site_metrics.drop(columns="r2"))


def test_a_newcomer_joins_a_finished_run(stored):
    joined = fl_energy.join(stored / "finished", stored / "newcomer", "lstm:finetune", {"out": stored / "again"})
    expected = fl_energy.open_run(stored / "joined").metrics
    pd.testing.assert_frame_equal(joined.metrics[expected.columns], expected, **CLOSE)


@pytest.mark.parametrize("name", KILLED)
def test_a_killed_run_resumes_to_the_numbers_of_an_unbroken_one(stored, name):
    folder, expected = stored / f"killed-{name}", pd.read_csv(stored / f"killed-{name}.csv")
    assert fl_energy.open_run(folder).status == "running"
    resumed = fl_energy.resume(folder, data=stored / "data", quiet=True)
    pd.testing.assert_frame_equal(resumed.metrics[expected.columns], expected, **CLOSE)
    assert pd.read_csv(folder / "site_metrics.csv")["method"].unique().tolist() == list(resumed.methods)


@pytest.mark.slow
def test_a_study_goes_on(stored):
    changes = {"out": stored / "study", "trials": 3, "experiment.data.path": stored / "data"}
    before = pd.read_csv(stored / "study" / "trials.csv")
    study = fl_energy.tune(json.loads((stored / "study.json").read_text()), changes, quiet=True)
    columns = ["trial", "state", "value", "training.learning_rate"]
    pd.testing.assert_frame_equal(study.trials[columns], pd.read_csv(stored / "study.csv")[columns], **CLOSE)
    assert study.trials["seconds"][:2].tolist() == pytest.approx(before["seconds"].tolist())
    assert len(fl_energy.forecast(study.best_run, stored / "fresh")) == 6


def test_released_flower_apps_find_their_two_names():
    from fl_energy.workflows.deploy import server_app
    from fl_energy.workflows.remote.node_client import client_app

    assert isinstance(server_app, ServerApp) and isinstance(client_app, ClientApp)
