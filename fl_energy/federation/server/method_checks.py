"""Refusing, before any work is done, methods whose parts do not go together."""

from fl_energy.config.experiment import Experiment, Method
from fl_energy.config.loading import checked
from fl_energy.config.plugin_settings import arguments_for
from fl_energy.config.plugins import load_installed_plugins
from fl_energy.config.registry import MODELS, REGISTRIES, STRATEGIES, Registry
from fl_energy.errors import InputError, listing, suggestion
from fl_energy.federation.aggregation.strategy_decorator import RESERVED_NAMES
from fl_energy.federation.policy.permissions import sent_by
from fl_energy.federation.schemes import all_schemes, scheme_of
from fl_energy.models import family_of
from fl_energy.training.networks.devices import check_gpu_is_used

_NO_GUARANTEE = {
    "boosting": "shared trees hold thresholds and leaves straight from the readings",
    "param-averaging": "the chosen settings leave the site as they are",
    "one-shot": "synthetic windows are made straight from the readings",
    "fedmedian": "the noise is sized for a mean, and one site can move a median much further",
}
_NO_SUM = {
    "boosting": "it appends each client's own trees",
    "one-shot": "it trains on each client's own synthetic windows",
    "fedmedian": "a median needs every single update",
}


def shared_label(label: str) -> str:
    """Of a method's shared model, where that is scored beside the personal ones."""
    return f"{label} (global)"


def unprotected_warnings(experiment: Experiment) -> list[str]:
    """Of a private or secure run."""
    pooling = [one.label for one in experiment.trained_methods() if _pools_though_secure(one)]
    outside = [f"No secure sum covers {listing(pooling)}: readings leave the sites as they are."] * bool(pooling)
    bare = [one for one in experiment.trained_methods() if sent_by(one) and not one.privacy.on]
    sent = ", ".join(sorted({kind for one in bare for kind in sent_by(one)}))
    warning = f"No epsilon covers {listing(one.label for one in bare)}: {sent} leave the sites without noise."
    frank = (
        "`discreet` is false, so sites send exact scores and describe their columns, and methods without privacy send "
        "their losses and diagnostics. No epsilon covers that."
    )
    is_frank = experiment.is_private and experiment.split.same_rows and not experiment.is_discreet
    return outside + [warning] * bool(bare and experiment.is_private) + [frank] * is_frank


def check_methods(experiment: Experiment, whole: bool = True) -> None:
    """Files of plug-ins must have been loaded. A study's trial or an update may have less than the `whole` methods."""
    methods = experiment.trained_methods()
    _check_privacy_is_on(methods)
    if experiment.features.neighbours and experiment.is_private:
        raise InputError(
            "The neighbours' mean takes no noise, so no epsilon would hold beside it. Drop --neighbours, or privacy."
        )
    if whole:
        check_privacy_is_used([experiment])
        if methods and all(map(_pools_though_secure, methods)):
            raise InputError(f"{methods[0].label} needs each site's readings, and so can use no secure sum. Drop one.")
        if experiment.is_private and not experiment.split.same_rows:
            raise InputError("With split.same_rows: false, scores give readings away. Drop it from a private run.")
    for method in methods:
        _check_names(method)
        _check_plugin_settings(method)
        _check_lags(method, max(experiment.window, 1))
        _check_options(method, experiment.window)
        if method.federation.secure:
            _check_secure(method)
        if method.privacy.on:
            _check_privacy(method)
            if method.clustering.by and experiment.split.refit:
                raise InputError(
                    f"{method.label}: clusters can change from refit to refit, and a client's privacy could then not "
                    "be added up. Drop --refit, or the clustering."
                )
        if scheme_of(method.scheme).reports_shared and shared_label(method.label) in (one.label for one in methods):
            raise InputError(
                f"methods: the label {shared_label(method.label)!r} is taken by {method.label}. Change it."
            )
    check_gpu_is_used(methods, whole)


def check_privacy_is_used(experiments: list[Experiment]) -> None:
    methods = [method for one in experiments for method in one.trained_methods()]
    if any(one.privacy.on for one in experiments) and not any(method.privacy.on for method in methods):
        named = listing(dict.fromkeys(one.label for one in methods)) or "the baselines"
        raise InputError(
            f"privacy is set, but no noise would be added: {named} can take none. Add a method such as ffnn:fedavg, "
            "or drop privacy; `discreet: true` has sites send only coarse scores."
        )


def plugins_named_by(method: Method) -> list[tuple[Registry, str]]:
    """Those that it is made of, whether or not they are loaded."""
    model = [] if MODELS.is_built_in(method.model) else [(MODELS, method.model)]
    built_in = method.scheme in RESERVED_NAMES or STRATEGIES.is_built_in(str(method.scheme))
    return model + ([] if built_in else [(STRATEGIES, str(method.scheme))])


def _check_names(method: Method) -> None:
    if plugins_named_by(method) or method.models.of_plugins or method.strategies.of_plugins:
        load_installed_plugins()
    schemes = all_schemes()
    for kind, name, known in (("model", method.model, MODELS.entries), ("scheme", str(method.scheme), schemes)):
        if name not in known:
            raise InputError(
                f"methods: there is no {kind} {name!r}. {suggestion(name, known)} For one of your own, give --plugin."
            )
    fitting = [name for name, scheme in schemes.items() if issubclass(family_of(method.model), scheme.family)]
    if method.scheme not in fitting:
        others = listing([name for name in fitting if name != "join"], 30)
        raise InputError(f"methods: {method.scheme!r} cannot train {method.model!r}. Choose from {others}.")


def _check_plugin_settings(method: Method) -> None:
    for registry in REGISTRIES.values():
        sections = getattr(method, registry.section).of_plugins
        used = [name for its_registry, name in plugins_named_by(method) if its_registry is registry]
        for name in [*used, *sections]:
            if name not in registry.entries:
                raise InputError(f"Unknown key '{registry.section}.{name}'. {suggestion(name, registry.entries)}")
            if registry.is_built_in(name):
                raise InputError(f"{registry.section}.{name}: its settings are under `federation`. Move them there.")
            arguments_for(registry.entries[name], sections.get(name, {}), complete=name in used)


def _check_lags(method: Method, window: int) -> None:
    lags = MODELS.is_built_in(method.model) and getattr(getattr(method.models, method.model), "lags", None)
    if lags and lags > window:
        raise InputError(f"{method.label} has {lags} lags, more than the window of {window}. Raise --window.")


def _check_options(method: Method, window: int) -> None:
    if method.faults.on and not scheme_of(method.scheme).averages_weights:
        raise InputError(f"{method.label}: faults are simulated only where weights are averaged. Set them per method.")
    if method.clustering.by and method.scheme in ("local", "join"):
        raise InputError(f"{method.label}: sites that train alone cannot be clustered. Drop clustering there.")
    for end in (0, 1) if method.clustering.by == "hyperparameters" else ():
        ends = {key: span[end] for key, span in method.clustering.space.items()}
        at_end = checked(Method, method.model_dump(), ends, f"{method.label}: clustering.space: ")
        _check_lags(at_end, window)
        _check_plugin_settings(at_end)


def _pools_though_secure(method: Method) -> bool:
    return method.federation.secure and scheme_of(method.scheme).pools_readings


def _check_secure(method: Method) -> None:
    reason = _NO_SUM.get(str(method.scheme))
    if method.clustering.by:
        reason = "clustering compares the clients one by one"
    elif method.faults.garbage:
        reason = "masks would hide the garbage that is to be simulated"
    elif method.federation.min_replies < 0.5:
        reason = "that needs more than half of a round's clients, and federation.min_replies asks for fewer"
    if reason:
        raise InputError(
            f"{method.label} can use no secure sum: {reason}. "
            "Choose another method, or set federation.secure per method."
        )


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
    if scheme in _NO_GUARANTEE or not scheme_of(scheme).averages_weights:
        reason = _NO_GUARANTEE.get(scheme, "it sends no updates that could take noise")
        raise InputError(f"{method.label} can give no privacy guarantee: {reason}. {cure}")
    if method.clustering.by == "updates":
        raise InputError(f"{method.label} can give no privacy guarantee: clustering reads clean updates. {cure}")
    if method.privacy.mode == "record" and method.training.optimizer == "pso":
        raise InputError(f"{method.label}: record-level privacy needs gradients. Set another training.optimizer.")
