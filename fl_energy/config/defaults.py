"""The methods and settings that follow from what is forecast, where the user has chosen none."""

from typing import Any

from fl_energy.config.data_settings import FAR_HORIZON, Preparation
from fl_energy.config.schemes import ENSEMBLE

# Quick methods that validate well: sites alone, federated, and in some sets pooled as a yardstick.
_USUAL_METHODS = ("catboost:local", "catboost:pooled", "catboost:boosting", "ffnn:local", "ffnn:finetune")
_WIND_METHODS = ("lightgbm:local", "ffnn:local", "ffnn:pooled", "ffnn:finetune")
_LOAD_METHODS = ("lightgbm:local", "ffnn:local", "ffnn:finetune", ENSEMBLE)
# For the next steps, from no readings.
_BLIND_METHODS = ("lightgbm:local", "lightgbm:pooled", "lightgbm:boosting")
# For a day or so ahead.
_DAILY_METHODS = ("lightgbm:local", "lightgbm:pooled", "leadwise:finetune", ENSEMBLE)
_DAILY_LOAD_METHODS = ("lightgbm:local", "leadwise:finetune", ENSEMBLE)
_DAILY_WEATHER_METHODS = ("leadwise:local", "leadwise:pooled", "leadwise:finetune", "lightgbm:local", ENSEMBLE)
_PRIVATE_METHODS = ("ffnn:local", "ffnn:fedavg", "ffnn:finetune")
_SECURE_DAILY_METHODS = ("leadwise:local", "leadwise:finetune", "lightgbm:local", ENSEMBLE)
_PRETRAINED_METHODS = ("leadwise:local", "leadwise:finetune", ENSEMBLE)

_SPARSE_TREES = {"column_sample": 0.4, "min_rows": 60}
# Fewer and larger trees take a quarter less time, and validate within 0.4%.
_NEXT_STEPS_OF_LOAD = {"models": {"lightgbm": _SPARSE_TREES | {"trees": 6, "learning_rate": 0.12, "leaves": 31}}}
_DAILY_BATCH = {"training": {"batch_size": 16}}
_DAILY = {
    "models": {"lightgbm": _SPARSE_TREES},
    "training": {"batch_size": 16, "learning_rate": 0.005, "rate_decay": 0.88, "patience": 6},
    "federation": {"rounds": 20, "patience": 6, "finetune_epochs": 3, "finetune_rate_factor": 0.2},
}
# With an origin at every step, an epoch is as long as two years of daily origins would make it.
_FAR = {"training": {"windows": 730}}
_PRETRAINED = {"training": {"batch_size": 8, "learning_rate": 0.008, "rate_decay": 0.92}}
# For PV and wind, a week of validation is one spell of weather, and would pick a shared correction's round by luck.
_LAST_ROUND: dict[str, Any] = {"federation": {"keep": "last"}}
_PRETRAINED_BY_KIND = {"pv": _LAST_ROUND | {"models": {"leadwise": {"weather_noise": 0.2}}}, "wind": _LAST_ROUND}
_PRIVATE_ROUNDS = 100
_QUANTILES_OF_A_TOTAL = [0.1, 0.5, 0.9]


def usual_methods(preparation: Preparation, private: bool, secure: bool) -> tuple[str, ...]:
    day_ahead, kind = preparation.issue or preparation.horizon >= FAR_HORIZON, str(preparation.data.kind)
    if preparation.features.pretrained and not private:
        return _PRETRAINED_METHODS
    if private or (secure and not day_ahead):
        return _PRIVATE_METHODS
    if secure:
        return _SECURE_DAILY_METHODS
    if kind in ("pv", "wind") and day_ahead:
        return _DAILY_WEATHER_METHODS
    if day_ahead:
        return _DAILY_LOAD_METHODS if kind == "load" else _DAILY_METHODS
    if preparation.looks_far:
        return _BLIND_METHODS
    return {"wind": _WIND_METHODS, "load": _LOAD_METHODS}.get(kind, _USUAL_METHODS)


def with_defaults(content: dict[str, Any]) -> dict[str, Any]:
    """An experiment as it was given, and not yet checked."""
    sections: dict[str, dict[str, Any]] = {key: one for key, one in content.items() if isinstance(one, dict)}
    privacy, features, data = (sections.get(key, {}) for key in ("privacy", "features", "data"))
    private = any(map(privacy.get, ("epsilon", "round_epsilon", "noise")))
    is_far = str(content.get("horizon")).isdecimal() and int(content["horizon"]) >= FAR_HORIZON
    is_usual = content.get("methods") is None and not private
    if features.get("pretrained") and is_usual:
        content = _filled_in(content, _PRETRAINED | _PRETRAINED_BY_KIND.get(str(data.get("kind")), {}))
    if content.get("issue"):
        # A year is then a few hundred windows, and not many thousands. Private training has a schedule of its own.
        content = _filled_in(content, _DAILY_BATCH if private else _DAILY)
    elif (is_far or features.get("pretrained")) and is_usual:
        content = _filled_in(_filled_in(content, _FAR), _DAILY)
    elif data.get("kind") == "load" and is_usual and str(content.get("window")) != "0":
        content = _filled_in(content, _NEXT_STEPS_OF_LOAD)
    if content.get("total") is True and not content.get("quantiles"):
        content = content | {"quantiles": _QUANTILES_OF_A_TOTAL}
    if data.get("kind") == "net":
        # A net load near zero has no level to speak of.
        content = _filled_in(content, {"features": {"level": False}})
    if privacy.get("epsilon") and privacy.get("mode", "site") == "site":
        # One budget over many small steps leaves less of the noise in the model, and less to luck.
        content = _filled_in(content, {"federation": {"rounds": _PRIVATE_ROUNDS}})
    return content


def _filled_in(content: Any, defaults: Any) -> Any:
    if not (isinstance(content, dict) and isinstance(defaults, dict)):
        return content
    return content | {key: _filled_in(content.get(key, value), value) for key, value in defaults.items()}
