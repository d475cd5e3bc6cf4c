"""The contender of day_ahead.py: one LightGBM for all homes, through mlforecast. It runs in an environment of its own.

python with_mlforecast.py HOMES LAST_TRAINING_HOUR OUT.parquet
"""

import sys
import time
from pathlib import Path

import lightgbm
import pandas as pd
from mlforecast import MLForecast
from mlforecast.lag_transforms import RollingMean, SeasonalRollingMean
from mlforecast.target_transforms import LocalStandardScaler


def hourly(file: Path) -> pd.DataFrame:
    halves = pd.read_csv(file, index_col="time", parse_dates=True)["load_kwh"]
    hours = halves.resample("h", closed="right", label="right").sum()
    return pd.DataFrame({"unique_id": file.name.split(".")[0], "ds": hours.index, "y": hours.to_numpy()})


def main(homes: Path, trained_until: pd.Timestamp, out: Path) -> None:
    table = pd.concat(map(hourly, sorted(homes.iterdir())), ignore_index=True)
    means = [RollingMean(24), RollingMean(168), SeasonalRollingMean(24, 7), SeasonalRollingMean(24, 28)]
    model = MLForecast(
        {"forecast": lightgbm.LGBMRegressor(n_estimators=300, learning_rate=0.05, verbosity=-1)},
        freq="h",
        lags=[24, 25, 48, 168],
        lag_transforms={24: means},
        date_features=["hour", "dayofweek"],
        target_transforms=[LocalStandardScaler()],
    )
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        model.fit(table[table["ds"] <= trained_until])
        seconds.append(time.perf_counter() - started)

    # No input is younger than 24 hours, so one pass gives what a forecast at each midnight would.
    training = table[table["ds"] <= trained_until].groupby("unique_id")["y"]
    mean, deviation = table["unique_id"].map(training.mean()), table["unique_id"].map(training.std(ddof=0))
    unscaled = MLForecast([], "h", [24, 25, 48, 168], {24: means}, ["hour", "dayofweek"])
    rows = unscaled.preprocess(table.assign(y=(table["y"] - mean) / deviation))
    scaled = model.models_["forecast"].predict(rows[model.ts.features_order_])
    forecasts = table.loc[rows.index].assign(forecast=scaled * deviation[rows.index] + mean[rows.index])
    own = model.predict(24).merge(forecasts, on=["unique_id", "ds"])
    if own.empty or (own["forecast_x"] - own["forecast_y"]).abs().max() > 1e-3:
        sys.exit("The single pass differs from mlforecast's own forecast of the first day.")
    forecasts.rename(columns={"unique_id": "site", "ds": "time", "y": "actual"}).to_parquet(out)
    print(sorted(seconds)[1])


if __name__ == "__main__":
    main(Path(sys.argv[1]), pd.Timestamp(sys.argv[2]), Path(sys.argv[3]))
