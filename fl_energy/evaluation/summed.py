"""The forecast of all sites together: the sum of theirs, wherever every site has one."""

import numpy as np
import pandas as pd


class SummedForecast:
    def __init__(self) -> None:
        self._first: pd.DataFrame | None = None
        self._keys: np.ndarray
        self._rows: np.ndarray
        self._sums: np.ndarray

    def add(self, predictions: pd.DataFrame) -> None:
        """One site's rows."""
        keys = pd.DatetimeIndex(predictions["time"]).as_unit("ns").asi8 + predictions["lead"].to_numpy()
        values = predictions[["actual", "forecast"]].to_numpy(float)
        if self._first is None:
            self._first, self._keys, self._rows, self._sums = predictions, keys, np.arange(len(keys)), values
            return
        self._keys, ours, theirs = np.intersect1d(self._keys, keys, assume_unique=True, return_indices=True)
        self._rows, self._sums = self._rows[ours], self._sums[ours] + values[theirs]

    def table(self) -> pd.DataFrame:
        assert self._first is not None
        rows = self._first.iloc[self._rows][["method", "origin", "time", "lead"]]
        return rows.assign(actual=self._sums[:, 0], forecast=self._sums[:, 1])
