"""Settings crossed with methods and seeds."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.config.loading import at_point, parse_axis
from fl_energy.config.registry import Origin, Registered
from fl_energy.data.series import site_series
from fl_energy.federation.client import participant
from fl_energy.runs.stored_grid import GridRecord
from fl_energy.search.grid_plan import plan_cells
from fl_energy.search.plugin_digest import digest_of
from fl_energy.search.relevance import identity
from fl_energy.workflows.grids.points import points_of
from tests.deployment.hub import federation
from tests.fleet import edit_csv, quick_experiment, quick_run
from tests.marks import by_hand
from tests.plugins.samples import TCN
from tests.processes import saved
from tests.test_resume import interrupt_at_checkpoint

METHODS = ["ffnn:local", "ffnn:fedprox", "ensemble"]
MU = "federation.mu"


def trained(grid):
    """When each cell's record was last written."""
    cells = (grid.path / "cells").glob("*/run.json")
    return {file.parent.name: file.stat().st_mtime_ns for file in cells if "baselines" not in file.parent.name}


def assert_same_as_alone(grid, key, value, alone):
    rows = grid.summary()[grid.summary()[key] == value]
    columns = list(alone.summary().filter(regex="^(nrmse|baseline_skill|nquantile_loss|rounds|cost|model|scheme)$"))
    pd.testing.assert_frame_equal(rows[columns].sort_index(), alone.summary()[columns].sort_index(), check_dtype=False)


@pytest.fixture(scope="module")
def grid(fleet, tmp_path_factory):
    return quick_run(fleet, tmp_path_factory.mktemp("grid"), methods=METHODS, seeds=[0, 1], grid={MU: [0.001, 1]})


def test_a_point_equals_its_own_run_and_what_the_key_does_not_touch_runs_once(grid, fleet, tmp_path):
    alone = quick_run(fleet, tmp_path, methods=METHODS, seeds=[0, 1], federation__mu=1)
    assert_same_as_alone(grid, MU, 1, alone)
    assert grid.summary().loc["ensemble", "bytes"].tolist() == pytest.approx(
        [alone.summary().loc["ensemble", "bytes"]] * 2, rel=0.02
    )
    own = grid.predictions("ensemble").query(f"`{MU}` == 1").drop(columns=MU).reset_index(drop=True)
    pd.testing.assert_frame_equal(own, alone.predictions("ensemble"))
    assert grid.cells["folder"].nunique() == 1 + 2 + 4 + 4 == len(list((grid.path / "cells").iterdir()))
    stored = pd.read_csv(grid.path / "summary.csv")
    assert len(stored) == 2 * len(alone.methods) and {MU, "model", "scheme", "epsilon", "bytes", "seconds"} < {*stored}
    assert stored.query("method == 'ffnn:fedprox'")["nrmse"].nunique() == 2


def test_the_same_command_runs_only_what_is_new_and_reads_each_site_once(grid, fleet, tmp_path, monkeypatch):
    shutil.copytree(grid.path, out := tmp_path / "moved")
    before, read = trained(fl_energy.open_run(out)), []
    monkeypatch.setattr(
        participant, "load_series", lambda *given, **more: read.append(1) or site_series.load_series(*given, **more)
    )
    more = quick_run(fleet, out, methods=["ffnn:fedprox", "ffnn:pooled"], seeds=[1, 2], grid={MU: [1, 3]})
    after = trained(more)
    assert after.items() > before.items() and len(after) == len(before) + 3 + 2 and len(read) == 3
    assert set(more.summary()[MU]) == {1, 3} and "ensemble" not in more.summary().index
    assert (
        len(trained(quick_run(fleet, out, methods=["ffnn:pooled"], seed=1, grid={MU: [1]}, training__batch_size=9)))
        == len(after) + 1
    )


def test_after_a_kill_only_the_unfinished_runs_and_changed_readings_are_refused(own_fleet, tmp_path, monkeypatch):
    settings = {"methods": ["ffnn:fedavg"], "grid": {"federation.rounds": [1, 3]}}
    interrupt_at_checkpoint(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        quick_run(own_fleet, out := tmp_path / "grid", **settings)
    cut = fl_energy.open_run(out)
    assert cut.status == "interrupted" and list(cut.summary().loc[["ffnn:fedavg"], "rounds"]) == [1]
    with pytest.raises(InputError, match="has cells to do"):
        fl_energy.table(cut)
    before, done = trained(cut), fl_energy.resume(out, quiet=True)
    assert len(before.items() & trained(done).items()) == 1 and done.status == "complete"
    assert_same_as_alone(
        done, "federation.rounds", 3, quick_run(own_fleet, tmp_path / "alone", methods=["ffnn:fedavg"])
    )
    edit_csv(own_fleet / "site0.csv", lambda table: table.assign(power=table["power"] * 0.9))
    with pytest.raises(InputError, match="'alder' has changed"):
        quick_run(own_fleet, out, **settings)
    assert fl_energy.open_run(out).status == "complete"


def test_cells_that_fail_or_cannot_be_are_reported_and_the_rest_go_on(fleet, tmp_path, caplog):
    axes = {"training.learning_rate": [1e9, 0.01], "federation.secure": [False, True], "window": [4, 2000]}
    with pytest.raises(InputError, match=r"cells failed\..*What did finish"):
        quick_run(fleet, tmp_path, methods=["ffnn:fedmedian"], training__optimizer="sgd", grid=axes)
    grid = fl_energy.open_run(tmp_path)
    assert "Left out with training.learning_rate=0.01, federation.secure=true" in caplog.text
    assert grid.summary().loc[["ffnn:fedmedian"], list(axes)].to_numpy().tolist() == [[0.01, False, 4]]
    assert "diverged" in (tmp_path / "report.html").read_text() and "failed" in fl_energy.table(grid)


def test_defaults_follow_each_points_values(fleet):
    settings = fl_energy.load_experiment({"grid": {"privacy.epsilon": [1, None]}}, {"grid.issue": ["10:00", []]})
    private, plain = (at_point(settings, {"privacy.epsilon": one, "issue": []}) for one in (1, None))
    assert (private.federation.rounds, plain.federation.rounds, plain.training.batch_size) == (100, 30, 128)


@pytest.mark.parametrize(
    ("key", "values", "touched"),
    [
        ("federation.local_epochs", [1, 2], "lstm:local lstm:fedavg ffnn:fedadam lightgbm:pooled lightgbm:boosting"),
        ("federation.fraction", [1, 0.5], "lstm:fedavg ffnn:fedadam lightgbm:boosting"),
        ("federation.tau", [1, 2], "ffnn:fedadam"),
        ("training.learning_rate", [1, 2], "lstm:local lstm:fedavg ffnn:fedadam"),
        ("models.lstm.units", [1, 2], "lstm:local lstm:fedavg"),
        ("window", [2, 3], "lstm:local lstm:fedavg ffnn:fedadam lightgbm:pooled lightgbm:boosting"),
    ],
)
def test_which_methods_a_key_touches(key, values, touched):
    labels = ["lstm:local", "lstm:fedavg", "ffnn:fedadam", "lightgbm:pooled", "lightgbm:boosting"]
    points = [fl_energy.load_experiment({"methods": labels}, {key: value}) for value in values]
    assert [label for label in labels if len({identity(one, label, {}) for one in points}) > 1] == touched.split()


def test_an_edited_plugin_runs_again(fleet, tmp_path):
    file = shutil.copy(TCN, tmp_path / "tcn.py")
    settings = {"methods": ["tcn:local"], "plugins": [file], "federation__rounds": 1, "grid": {"window": [4]}}
    counts = []
    for addition in ("", "", "\n# edited\n"):
        file.write_text(file.read_text() + addition)
        counts.append(len(trained(quick_run(fleet, tmp_path / "grid", **settings))))
    assert counts == [1, 1, 2]


@pytest.mark.parametrize(
    ("text", "values"),
    [("a=1,1e-3,null", [1, 0.001, None]), ("a=[8,4],[2]", [[8, 4], [2]]), ("a=10:00,x y", ["10:00", "x y"])],
)
def test_the_flag_takes_numbers_lists_and_text(text, values):
    assert parse_axis(text) == ("a", values)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--grid seed=1,2", "give --seeds"),
        ("--grid federation.round=1,2", "Did you mean 'rounds'"),
        ("--grid window=2,-1", "window is -1"),
        ("--grid window=2,2", "twice"),
        ("--grid window=2,3 --window 4", "given twice"),
        ("--grid window", "expected key.path=value,value"),
        ("--grid window=2,3 --target nothing", "no column 'nothing'"),
        ("--grid privacy.epsilon=1,2 --methods ffnn:fedmedian", "can give no privacy guarantee"),
    ],
)
def test_a_faulty_grid_is_refused_and_leaves_nothing(fleet, tmp_path, capsys, flags, message):
    file = saved(quick_experiment(fleet, out=tmp_path / "grid"), tmp_path / "e.yaml")
    assert main(["run", str(file), *flags.split()]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "grid").exists()


def test_a_grid_and_its_cells_are_not_for_forecasts(grid, fleet):
    cell = grid.path / grid.cells["folder"][1]
    assert fl_energy.open_run(cell).model(site="alder") and list(fl_energy.open_run(cell).summary().index) == [
        "ffnn:local"
    ]
    for folder in (grid.path, cell):
        for command in (fl_energy.forecast, fl_energy.score, fl_energy.update, fl_energy.join, fl_energy.audit):
            with pytest.raises(InputError, match="a grid, which is for comparing"):
                command(folder, fleet)


@pytest.mark.parametrize(
    "settings",
    by_hand(
        {"total": True, "prices": {"short": 0.09, "long": 0.03}, "issue": "10:00", "horizon": 1, "deliver": "tomorrow"},
        {"runtime": "ray", "plugins": [TCN], "methods": ["tcn:fedprox", "ffnn:ditto", "ensemble"]},
        {"runtime": "flower"},
        {"federation__secure": True, "quantiles": [0.1, 0.9]},
        {"split": {"refit": "2d"}},
        {"features__neighbours": True, "features__fewest_neighbours": 3, "split": {}},
        {"features__pretrained": True},
    ),
)
def test_with_other_features(settings, tmp_path, tiny_chronos):
    from tests.fleet import write_fleet

    data, settings = write_fleet(tmp_path / "data", days=40, names=list("abcd")), {"methods": METHODS} | settings
    settings |= {"pretrained__model": tiny_chronos} if "features__pretrained" in settings else {}
    grid = quick_run(data, tmp_path / "grid", grid={MU: [0.001, 1]}, **settings)
    alone = quick_run(data, tmp_path / "alone", federation__mu=1, **settings)
    np.testing.assert_allclose(
        grid.summary().query(f"`{MU}` == 1")["nrmse"].sort_index(), alone.summary()["nrmse"].sort_index(), rtol=1e-4
    )
    if len(alone.total):
        own = grid.total.query(f"`{MU}` == 1").set_index(["method", "site"])["cost"].sort_index()
        pd.testing.assert_series_equal(own, alone.total.set_index(["method", "site"])["cost"].sort_index())


@pytest.mark.slow
@pytest.mark.by_hand
def test_among_a_hubs_nodes(tmp_path):
    with federation(tmp_path, ["a", "b"]) as nodes:
        settings = {"methods": ["ffnn:fedprox"], "grid": {MU: [0.001, 1]}}
        far, here = nodes.run("far", **settings), nodes.simulate("here", **settings)
        np.testing.assert_allclose(far.summary()["nrmse"], here.summary()["nrmse"], rtol=0.05)
        assert not list(far.path.rglob("*.parquet")) and json.loads((far.path / "grid.json").read_text())["members"]
        with pytest.raises(InputError, match="each day's errors"):
            fl_energy.table(far, against="persistence")
        with pytest.raises(InputError, match="remote sites keep each cell's apart"):
            nodes.run("joined", methods=METHODS, grid={MU: [1]})


def test_a_scripts_plug_in_changes_with_what_it_reads():
    def digest(rate, unused):
        script = f"RATE, OTHER = {rate}, {unused}\ndef rate(): return RATE\nclass Mine:\n  def step(self): rate()"
        exec(script, names := {"__name__": "script"})
        return digest_of(Registered("model", "mine", names["Mine"], Origin("script", None)))

    assert digest(0.1, 1) == digest(0.1, 2) != digest(0.2, 1)


def test_other_prices_make_other_cells(fleet, tmp_path):
    settings = quick_experiment(fleet, total=True, prices={"file": tmp_path / "prices.csv"}, grid={MU: [1]})
    record, found = GridRecord.begin(settings, [], points=points_of(settings)), []
    for price in (1, 2):
        (tmp_path / "prices.csv").write_text(f"time,short,long\n2023-03-05,{price},1\n")
        found += [identity(one.settings, one.label, one.beside) for one in plan_cells(tmp_path, record)[1]]
    assert len(set(found)) == len(found) == 4


@pytest.mark.parametrize(
    ("methods", "grid", "left"),
    [
        (["lightgbm:local", "ffnn:fedavg"], {"training.loss": ["mse", "huber"]}, ["ffnn:fedavg"]),
        (["ffnn:fedmedian", "ffnn:fedavg", "ensemble"], {"privacy.epsilon": [None, 4]}, ["ffnn:fedavg"]),
    ],
)
def test_what_cannot_work_at_a_point_is_left_out_there(fleet, methods, grid, left):
    points = points_of(quick_experiment(fleet, methods=methods, grid=grid))
    assert [[one.method for one in point.config.method_entries()] for point in points] == [methods, left]


def test_an_ensemble_has_spent_what_its_members_have(fleet, tmp_path):
    methods = ["ffnn:fedavg", "ffnn:fedprox", "ffnn:local", "ensemble"]
    spent = quick_run(fleet, tmp_path, methods=methods, privacy__epsilon=4).summary()["epsilon"]
    assert spent["ensemble"] == pytest.approx(8, rel=0.01)
