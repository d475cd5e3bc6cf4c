"""CatBoost (Prokhorenkova et al., 2018)."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fl_energy.config.model_settings import TreeSettings
from fl_energy.models.model_decorator import model
from fl_energy.models.shape import InputShape
from fl_energy.models.trees.ensemble import TreeEnsemble
from fl_energy.models.trees.memory import remembered
from fl_energy.models.trees.rows import Rows


@model("catboost")
class CatBoostForecaster(TreeEnsemble):
    def __init__(self, shape: InputShape, **keys: Any) -> None:
        super().__init__(shape, TreeSettings(**keys))

    def fit_trees(
        self, rows: Rows, so_far: np.ndarray, quantile: float | None, trees: TreeSettings, seed: int, threads: int = 1
    ) -> bytes:
        import catboost

        pool = remembered([rows], "catboost", lambda: _binned(rows))
        if pool is None:
            return b""
        fitted = catboost.CatBoost(
            {
                "loss_function": "RMSE" if quantile is None else f"Quantile:alpha={quantile}",
                "iterations": trees.trees,
                "learning_rate": trees.learning_rate,
                "depth": trees.depth,
                "bootstrap_type": "Bernoulli",
                "subsample": trees.subsample if len(rows) > 10 else 1.0,
                "rsm": trees.column_sample,
                "l2_leaf_reg": trees.l2,
                "random_seed": seed,
                "boost_from_average": False,
                "allow_const_label": True,
                "allow_writing_files": False,
                "thread_count": threads,
                "logging_level": "Silent",
            }
        )
        # The public method turns a list into an array, which the private one then takes ten times as long to read.
        getattr(pool, "_set_baseline", pool.set_baseline)(list(zip(so_far.tolist())))
        fitted.fit(pool)
        return _bare(fitted)

    def weighted_sum(self, models: list[bytes], shares: list[float]) -> Callable[[np.ndarray], np.ndarray]:
        import catboost

        grown = [(model, share) for model, share in zip(models, shares, strict=True) if model]
        if not grown:
            return lambda features: np.zeros(len(features))
        loaded = [catboost.CatBoost().load_model(blob=model) for model, _ in grown]
        joined = catboost.sum_models(loaded, weights=[share for _, share in grown])
        return lambda features: joined.predict(features, prediction_type="RawFormulaVal", thread_count=1)


def _bare(fitted: Any) -> bytes:
    """Without the number of rows in each leaf, which only the JSON form lets one change."""
    import catboost

    with tempfile.TemporaryDirectory() as folder:
        fitted.save_model(str(file := Path(folder) / "trees"), format="json")
        content = json.loads(file.read_bytes())
        for tree in content["oblivious_trees"]:
            tree["leaf_weights"] = [1] * len(tree["leaf_weights"])
        file.write_text(json.dumps(content))
        bare = catboost.CatBoost().load_model(str(file), format="json")
        # The metadata has the losses, and a random id and the time, which would make equal models differ.
        metadata = bare.get_metadata()
        for key in list(metadata):
            del metadata[key]
        bare.save_model(str(file))
        return file.read_bytes()


def _binned(rows: Rows) -> Any:
    """No setting or seed bears on the bins, so one set serves every batch and ensemble."""
    import catboost

    # With nothing to split on, CatBoost refuses, and the best tree is none.
    if (rows.features == rows.features[0]).all():
        return None
    pool = catboost.Pool(rows.features, rows.residuals, thread_count=1)
    pool.quantize(border_count=63, random_seed=0)
    return pool
