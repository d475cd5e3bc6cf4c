"""LightGBM (Ke et al., 2017)."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from fl_energy.config.model_settings import LightGBMSettings, TreeSettings
from fl_energy.models.model_decorator import model
from fl_energy.models.shape import InputShape
from fl_energy.models.tree_ensemble import TreeEnsemble
from fl_energy.models.tree_rows import Rows

_END = "end of trees"


@model("lightgbm")
class LightGBMForecaster(TreeEnsemble):
    def __init__(self, shape: InputShape, **keys: Any) -> None:
        super().__init__(shape, LightGBMSettings(**keys))

    def fit_trees(
        self, rows: Rows, so_far: np.ndarray, quantile: float | None, trees: TreeSettings, seed: int
    ) -> bytes:
        import lightgbm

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
            # Bins are found anew for every few trees, and a sample finds them as well.
            "bin_construct_sample_cnt": 4000,
            "max_bin": 127,
            "feature_pre_filter": False,
            "force_col_wise": True,
            "deterministic": True,
            "num_threads": 1,
            "verbosity": -1,
        }
        # With an initial score, LightGBM folds no start value of its own into the first tree.
        data = lightgbm.Dataset(rows.features, rows.residuals, init_score=np.ascontiguousarray(so_far))
        text = lightgbm.train(parameters, data, trees.trees, keep_training_booster=True).model_to_string()
        # Each feature's range and the trailer are not needed to predict, so they do not travel.
        ranges = "feature_infos=" + " ".join(["none"] * rows.features.shape[1])
        return re.sub(r"feature_infos=.*", ranges, text.partition(_END)[0] + _END + "\n").encode()

    def weighted_sum(self, models: list[bytes], shares: list[float]) -> Callable[[np.ndarray], np.ndarray]:
        import lightgbm

        boosters = [lightgbm.Booster(model_str=model.decode()) for model in models]
        return lambda features: sum(
            (
                share * np.asarray(one.predict(features, num_threads=1))
                for one, share in zip(boosters, shares, strict=True)
            ),
            np.zeros(len(features)),
        )
