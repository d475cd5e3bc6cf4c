"""What makes trees quick changes none of their numbers."""

import gc
import weakref
from dataclasses import replace
from unittest import mock

import lightgbm
import numpy as np
import pytest

from fl_energy.config.experiment import Method
from fl_energy.models import build_model
from fl_energy.models.trees import lightgbm_trees
from fl_energy.models.trees import memory as tree_memory
from fl_energy.models.trees.column_trees import column_trees
from fl_energy.models.trees.memory import rows_of
from fl_energy.runs.paths import RunPaths
from fl_energy.storage import Snapshot
from fl_energy.training.fit import new_fit
from fl_energy.training.trees import spare_cores
from fl_energy.training.trees.cached_ensemble import CachedEnsemble
from fl_energy.training.trees.spare_cores import Clocks, SpareCores
from tests.fleet import quick_run
from tests.models.test_contract import SHAPE, VALIDATION, make_windows

BOOSTERS = ["lightgbm", "catboost"]


def new_model(name, **settings):
    return build_model(Method(label=name, model=name, models={name: {"trees": 3} | settings}), SHAPE, 0)


@pytest.mark.parametrize(("leaves", "min_rows"), [(2, 5), (24, 5), (128, 1), (200, 1), (24, 5000)])
def test_trees_applied_by_column_give_lightgbms_own_bits(leaves, min_rows):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(4000, 5)).astype(np.float32)
    features[:, 3] = features[:, 3].round()
    features[rng.random(4000) < 0.2, 0] = features[rng.random(4000) < 0.2, 1] = np.nan
    target = np.nan_to_num(features[:, :2], nan=3) @ [1, -1] + np.sin(3 * features[:, 2:]).sum(1)
    settings = {"num_leaves": leaves, "min_data_in_leaf": min_rows, "num_threads": 1, "verbosity": -1}
    direct = lightgbm.train(settings, lightgbm.Dataset(features, target), 8)
    # Every threshold and its neighbours, and what training never saw.
    edges = direct.trees_to_dataframe()["threshold"].dropna().to_numpy(float).clip(-9, 9).astype(np.float32)
    edges = edges[np.abs(edges) > 1e-30]
    values = [*edges, *np.nextafter(edges, 99), *np.nextafter(edges, -99), *[0, np.nan, np.inf, -np.inf] * 20]
    tried = np.concatenate([features, rng.choice(np.array(values, np.float32), (20_000, 5))])
    text = direct.model_to_string()
    assert (column_trees(text) is None) == (leaves == 200)
    ours = new_model("lightgbm").ensemble.weighted_sum([text.encode()], [0.3])
    for rows in (tried, tried[:10]):
        np.testing.assert_array_equal(ours(rows), 0.3 * direct.predict(rows, num_threads=1))


@pytest.mark.parametrize("name", BOOSTERS)
def test_neither_threads_nor_what_was_grown_before_change_a_bit(name, monkeypatch):
    # More rows than LightGBM samples for its bins.
    windows = make_windows(8000, 0)

    def grown(windows, threads=1, seed=0, **settings):
        model = new_model(name, **settings)
        rows = rows_of([windows], SHAPE)
        return model.grow(rows, np.tile(model.start_for(rows) + seed, (len(rows), 1)), "new", seed, threads=threads)

    grown(windows, seed=1, depth=2, subsample=0.3)
    cold = grown(replace(windows))
    np.testing.assert_equal(grown(windows), cold)
    for kept_waiting in (False, True):
        monkeypatch.setattr(lightgbm_trees, "_watch_for_waiting", lambda answer=kept_waiting: lambda: answer)
        np.testing.assert_equal(grown(windows, threads=2), cold)


@pytest.mark.parametrize("name", BOOSTERS)
def test_rows_live_as_long_as_their_windows(name):
    windows = make_windows(200, 0)
    new_fit(new_model(name), windows, [VALIDATION]).run_epoch(1, 0)
    gc.collect()
    alone, joined = weakref.ref(rows_of([windows], SHAPE)), weakref.ref(rows_of([VALIDATION, windows], SHAPE))
    assert len(joined()) == len(alone()) + len(rows_of([VALIDATION], SHAPE))
    del windows
    gc.collect()
    assert alone() is joined() is None


def test_a_run_builds_each_set_of_rows_once_and_is_the_same_without_room_for_them(fleet, tmp_path, monkeypatch):
    clients = {"pair": ["alder", "birch"], "single": "cedar"}
    settings = {"methods": ["lightgbm:boosting", "catboost:boosting"], "data__clients": clients}
    with mock.patch.object(tree_memory, "training_rows", wraps=tree_memory.training_rows) as built:
        warm = quick_run(fleet, tmp_path / "warm", **settings)
    # Two periods of three sites, and the pair's training periods joined.
    assert built.call_count == 7
    monkeypatch.setattr(tree_memory, "_MOST_BYTES", 0)
    assert quick_run(fleet, tmp_path / "cold", **settings).metrics.equals(warm.metrics)


@pytest.mark.parametrize("name", BOOSTERS)
def test_the_local_finish_runs_no_shared_tree_again_and_starts_from_the_same_bits(fleet, tmp_path, monkeypatch, name):
    label, federation = f"{name}:boosting", {"rounds": 12, "patience": 2, "finetune_epochs": 1, "server_rate": 8}

    def state(folder):
        # A complete run would drop its checkpoints.
        with mock.patch("fl_energy.tracking.recorder.shutil"):
            run = quick_run(fleet, tmp_path / folder, methods=label, federation=federation)
        # The best round is not the last.
        assert run.history["validation_loss"][:-1].idxmin() < len(run.history) - 2
        return Snapshot.load(RunPaths(run.path).site_checkpoint(label, "alder", 0)).groups

    with mock.patch("fl_energy.training.trees.cached_ensemble.by_round", side_effect=AssertionError):
        warm = state("warm")
    monkeypatch.setattr(CachedEnsemble, "set_aside", lambda *_: None)
    np.testing.assert_equal(state("cold"), warm)


@pytest.mark.parametrize(
    ("most", "batches", "expected"),
    [
        pytest.param(8, [(1, 1, 7), (0.25, 2, 0)], [1, 8, 8], id="idle"),
        pytest.param(2, [(1, 1, 7)], [1, 2], id="limited"),
        pytest.param(8, [(1, 0.5, 0), (1, 1, 2)], [1, 1, 3], id="busy, then less so"),
        pytest.param(8, [(1, 1, 7), (0.5, 2, 0)], [1, 8, 4], id="another trial starts"),
        pytest.param(2, [(1, 1, 1), (3, 3, 3), (1, 1, 1)], [1, 2, 1, 1], id="a quota"),
        pytest.param(8, [(0.01, 0.01, 0.07)], [1, 1], id="small data"),
    ],
)
def test_a_batch_gets_the_cores_that_were_free_during_the_one_before(monkeypatch, most, batches, expected):
    """A batch is its seconds on the wall, of this process and of idling."""
    readings = (reading for batch in [*batches, (1, 1, 1)] for reading in (Clocks(0, 0, 0), Clocks(*batch)))
    monkeypatch.setattr(spare_cores, "read_clocks", lambda: next(readings))
    cores = SpareCores(most)
    for threads in expected:
        with cores.batch() as given:
            assert given == threads
