"""Refusing, before any work is done, methods whose parts do not go together."""

from fl_energy.config.experiment import Experiment, Method
from fl_energy.config.loading import checked
from fl_energy.errors import InputError, listing, suggestion
from fl_energy.federation.schemes import SCHEMES
from fl_energy.models import MODELS

_NO_GUARANTEE = {
    "boosting": "shared trees hold thresholds and leaves straight from the readings",
    "param-averaging": "the chosen settings leave the site as they are",
    "one-shot": "synthetic windows are made straight from the readings",
    "fedmedian": "the noise is sized for a mean, and one site can move a median much further",
}


def shared_label(label: str) -> str:
    """Of a method's shared model, where that is scored beside the personal ones."""
    return f"{label} (global)"


def check_methods(experiment: Experiment) -> None:
    methods = experiment.trained_methods()
    _check_privacy_is_on(methods)
    for method in methods:
        _check_names(method)
        _check_lags(method, experiment.window)
        _check_options(method, experiment.window)
        if method.privacy.on:
            _check_privacy(method)
        if SCHEMES[str(method.scheme)].reports_shared and shared_label(method.label) in (one.label for one in methods):
            raise InputError(
                f"methods: the label {shared_label(method.label)!r} is taken by {method.label}. Change it."
            )


def _check_names(method: Method) -> None:
    for kind, name, known in (("model", method.model, MODELS), ("scheme", str(method.scheme), SCHEMES)):
        if name not in known:
            raise InputError(f"methods: there is no {kind} {name!r}. {suggestion(name, known)}")
    fitting = [name for name, scheme in SCHEMES.items() if issubclass(MODELS[method.model], scheme.family)]
    if method.scheme not in fitting:
        others = listing([name for name in fitting if name != "join"], 30)
        raise InputError(f"methods: {method.scheme!r} cannot train {method.model!r}. Choose from {others}.")


def _check_lags(method: Method, window: int) -> None:
    lags = getattr(getattr(method.models, method.model, None), "lags", None)
    if lags and lags > window:
        raise InputError(f"{method.label} has {lags} lags, more than the window of {window}. Raise --window.")


def _check_options(method: Method, window: int) -> None:
    if method.faults.on and not SCHEMES[str(method.scheme)].averages_weights:
        raise InputError(f"{method.label}: faults are simulated only where weights are averaged. Set them per method.")
    if method.clustering.by and method.scheme in ("local", "join"):
        raise InputError(f"{method.label}: sites that train alone cannot be clustered. Drop clustering there.")
    for end in (0, 1) if method.clustering.by == "hyperparameters" else ():
        ends = {key: span[end] for key, span in method.clustering.space.items()}
        _check_lags(checked(Method, method.model_dump(), ends, f"{method.label}: clustering.space: "), window)


def _check_privacy_is_on(methods: list[Method]) -> None:
    """Someone who has set only a mode must not believe that they are protected."""
    if any(method.privacy.on for method in methods):
        return
    for method in methods:
        if keys := method.privacy.model_dump(exclude_defaults=True):
            raise InputError(
                f"{method.label}: privacy.{next(iter(keys))} is set, but no noise would be added. "
                "Set privacy.epsilon, privacy.round_epsilon or privacy.noise too."
            )


def _check_privacy(method: Method) -> None:
    scheme, cure = str(method.scheme), "Choose another method, or set privacy per method."
    if scheme in _NO_GUARANTEE or not SCHEMES[scheme].averages_weights:
        reason = _NO_GUARANTEE.get(scheme, "it sends no updates that could take noise")
        raise InputError(f"{method.label} can give no privacy guarantee: {reason}. {cure}")
    if method.clustering.by == "updates":
        raise InputError(f"{method.label} can give no privacy guarantee: clustering reads clean updates. {cure}")
    if method.privacy.mode == "record" and method.training.optimizer == "pso":
        raise InputError(f"{method.label}: record-level privacy needs gradients. Set another training.optimizer.")
