"""LightGBM (Ke et al., 2017)."""

import re
import time
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fl_energy import openmp
from fl_energy.config.model_settings import LightGBMSettings, TreeSettings
from fl_energy.models.model_decorator import model
from fl_energy.models.shape import InputShape
from fl_energy.models.trees.column_trees import ColumnTree, column_trees
from fl_energy.models.trees.ensemble import TreeEnsemble
from fl_energy.models.trees.memory import remembered
from fl_energy.models.trees.rows import Rows

_END = "end of trees"
_STATISTICS = re.compile(r"^(?:tree_sizes|split_gain|leaf_weight|leaf_count|internal_\w+)=.*\n", re.MULTILINE)
# No setting or seed bears on the bins, so one set serves every batch and ensemble.
_BINNING = {
    "max_bin": 127,
    "bin_construct_sample_cnt": 20_000,
    "data_random_seed": 0,
    "feature_pre_filter": False,
    # Sparse columns are summed in blocks, one for each thread.
    "is_enable_sparse": False,
    "num_threads": 1,
    "verbosity": -1,
}
# With fewer rows, NumPy's cost for each call outweighs what columns gain.
_FEWEST_ROWS_BY_COLUMN = 1500


@model("lightgbm")
class LightGBMForecaster(TreeEnsemble):
    def __init__(self, shape: InputShape, **keys: Any) -> None:
        super().__init__(shape, LightGBMSettings(**keys))

    def fit_trees(
        self, rows: Rows, so_far: np.ndarray, quantile: float | None, trees: TreeSettings, seed: int, threads: int = 1
    ) -> bytes:
        lightgbm, threads = openmp.import_lightgbm(), 1 if openmp.threads_clash() else threads
        assert isinstance(trees, LightGBMSettings)
        objective = {"objective": "l2"} if quantile is None else {"objective": "quantile", "alpha": quantile}
        parameters = {
            **objective,
            "learning_rate": trees.learning_rate,
            "max_depth": trees.depth,
            "num_leaves": trees.leaves,
            "min_data_in_leaf": trees.min_rows,
            "bagging_fraction": trees.subsample if len(rows) > 10 else 1.0,
            "bagging_freq": 1,
            "feature_fraction": trees.column_sample,
            "lambda_l1": trees.l1,
            "lambda_l2": trees.l2,
            "seed": seed,
            "force_col_wise": True,
            "deterministic": True,
            "num_threads": threads,
            "verbosity": -1,
        }
        data = remembered(
            [rows], "lightgbm", lambda: lightgbm.Dataset(rows.features, rows.residuals, params=_BINNING).construct()
        )
        # With an initial score, LightGBM folds no start value of its own into the first tree.
        booster = lightgbm.Booster(parameters, data.set_init_score(np.ascontiguousarray(so_far)))
        kept_waiting = _watch_for_waiting()
        for _ in range(trees.trees):
            booster.update()
            # Threads that lose their cores spin for each other, and take twenty times as long as one alone. The batch
            # starts again, because changing a booster's parameters would change its random draws.
            if threads > 1 and kept_waiting():
                return self.fit_trees(rows, so_far, quantile, trees, seed)
        # Each feature's range, the nodes' statistics and the trailer are not needed to predict, so they do not travel.
        text = _STATISTICS.sub("", booster.model_to_string())
        ranges = "feature_infos=" + " ".join(["none"] * rows.features.shape[1])
        return re.sub(r"feature_infos=.*", ranges, text.partition(_END)[0] + _END + "\n").encode()

    def weighted_sum(self, models: list[bytes], shares: list[float]) -> Callable[[np.ndarray], np.ndarray]:
        batches = [_read(model) for model in models]

        def summed(features: np.ndarray) -> np.ndarray:
            total = np.zeros(len(features))
            for batch, share in zip(batches, shares, strict=True):
                total += share * batch.predict(features)
            return total

        return summed


def _watch_for_waiting() -> Callable[[], bool]:
    """Tells whether this thread has since been off its core for a tenth of a second and a quarter of the time."""
    started, used = time.perf_counter(), time.thread_time()

    def kept_waiting() -> bool:
        seconds = time.perf_counter() - started
        return seconds - (time.thread_time() - used) > max(0.1, seconds / 4)

    return kept_waiting


class _Batch:
    """Both ways to predict give the same bits, and each is prepared when it is first needed."""

    def __init__(self, text: str) -> None:
        self._text = text

    def predict(self, features: np.ndarray) -> np.ndarray:
        if len(features) < _FEWEST_ROWS_BY_COLUMN or features.dtype != np.float32 or self._trees is None:
            return np.asarray(self._booster.predict(features, num_threads=1))
        columns, total = list(features.T), np.zeros(len(features))
        for tree in self._trees:
            total += tree(columns)
        return total

    @cached_property
    def _trees(self) -> list[ColumnTree] | None:
        return column_trees(self._text)

    @cached_property
    def _booster(self) -> Any:
        return openmp.import_lightgbm().Booster(model_str=self._text)


@lru_cache(maxsize=512)
def _read(model: bytes) -> _Batch:
    """In `boosting`, every client of a process is sent the same trees."""
    return _Batch(model.decode())
