"""Refusing, before any work is done, methods whose parts do not go together."""

from fl_energy.config.combinations import require_possible
from fl_energy.config.experiment import Experiment, Method
from fl_energy.config.loading import checked
from fl_energy.config.plugin_settings import arguments_for
from fl_energy.config.plugins import load_installed_plugins
from fl_energy.config.registry import ALGORITHMS, CALLBACKS, MODELS, REGISTRIES, STRATEGIES, Registry
from fl_energy.config.schemes import ROBUST_SCHEMES, Feature, Sends, capabilities_of
from fl_energy.errors import InputError, listing, suggestion
from fl_energy.federation.schemes import scheme_names
from fl_energy.federation.schemes.scheme import SCHEMES
from fl_energy.models import family_of
from fl_energy.training.applicability import check_training_applies


def shared_label(label: str) -> str:
    """Of a method's shared model, where that is scored beside the personal ones."""
    return f"{label} (global)"


def unprotected_warnings(experiment: Experiment) -> list[str]:
    """Of a private or secure run."""
    pooling = [one.label for one in experiment.trained_methods() if _pools_though_secure(one)]
    outside = [f"No secure sum covers {listing(pooling)}: readings leave the sites as they are."] * bool(pooling)
    bare = [one for one in experiment.trained_methods() if one.sends and not one.privacy.on]
    sent = ", ".join(sorted({kind for one in bare for kind in one.sends}))
    warning = f"No epsilon covers {listing(one.label for one in bare)}: {sent} leave the sites without noise."
    frank = (
        "`discreet` is false, so sites send exact scores and describe their columns, and methods without privacy send "
        "their losses and diagnostics. No epsilon covers that."
    )
    is_frank = experiment.is_private and experiment.split.same_rows and not experiment.is_discreet
    outside += ["No epsilon covers the total: its sums take no noise."] * (experiment.total and experiment.is_private)
    return outside + [warning] * bool(bare and experiment.is_private) + [frank] * is_frank


def check_methods(experiment: Experiment, whole: bool = True) -> None:
    """Files of plug-ins must have been loaded. A study's trial or an update may have less than the `whole` methods."""
    methods = experiment.trained_methods()
    _check_privacy_is_on(methods)
    if whole:
        check_privacy_is_used([experiment])
        if (keys := experiment.pretrained.model_dump(exclude_defaults=True)) and not experiment.zero_shot():
            raise InputError(f"pretrained.{min(keys)} is set, but no method would use it. Give --pretrained too.")
        _check_weights_are_averaged(methods)
        if methods and all(map(_pools_though_secure, methods)):
            require_possible(methods[0], experiment, Feature.SECURE)
        if experiment.is_private and not experiment.split.same_rows:
            raise InputError("With split.same_rows: false, scores give readings away. Drop it from a private run.")
    for method in methods:
        _check_names(method)
        _check_plugin_settings(method)
        _check_lags(method, max(experiment.window, 1))
        _check_simulations(method)
        _check_clustering_space(method, experiment.window)
        require_possible(method, experiment)
        if method.capabilities.reports_shared and shared_label(method.label) in (one.label for one in methods):
            raise InputError(
                f"methods: the label {shared_label(method.label)!r} is taken by {method.label}. Change it."
            )
    check_training_applies(methods, whole)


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
    name = str(method.scheme)
    registry = ALGORITHMS if name in ALGORITHMS.entries and name not in STRATEGIES.entries else STRATEGIES
    built_in = registry.is_built_in(name) or (name not in STRATEGIES.entries and name in (*SCHEMES, *ROBUST_SCHEMES))
    # Trees may stand beside the networks that these are meant for.
    has_trees = MODELS.is_built_in(method.model) and family_of(method.model) == "trees"
    callbacks = [(CALLBACKS, name) for name in method.training.callbacks if not has_trees]
    return model + ([] if built_in else [(registry, name)]) + callbacks


def _check_names(method: Method) -> None:
    if plugins_named_by(method) or any(getattr(method, one.section).of_plugins for one in REGISTRIES.values()):
        load_installed_plugins()
    schemes = scheme_names()
    for kind, name, known in (("model", method.model, MODELS.entries), ("scheme", str(method.scheme), schemes)):
        if name not in known:
            raise InputError(
                f"methods: there is no {kind} {name!r}. {suggestion(name, known)} For one of your own, give --plugin."
            )
    kinds = {family_of(method.model), *([] if MODELS.is_built_in(method.model) else ["plug-ins"])}
    fitting = [name for name in schemes if kinds & {*capabilities_of(name).models}]
    if method.scheme not in fitting:
        others = listing([name for name in fitting if name != "join"], 30)
        raise InputError(f"methods: {method.scheme!r} cannot train {method.model!r}. Choose from {others}.")


def _check_plugin_settings(method: Method) -> None:
    for registry in REGISTRIES.values():
        sections = getattr(method, registry.section).of_plugins
        used = [name for its_registry, name in plugins_named_by(method) if its_registry is registry]
        for name in [*used, *sections]:
            if name in used and name not in registry.entries:
                raise InputError(f"There is no {registry.kind} {name!r}. Give its file with --plugin.")
            if name not in registry.entries:
                raise InputError(f"Unknown key '{registry.section}.{name}'. {suggestion(name, registry.entries)}")
            if registry.is_built_in(name) and registry is not ALGORITHMS:
                raise InputError(f"{registry.section}.{name}: its settings are under `federation`. Move them there.")
            arguments_for(registry.entries[name], sections.get(name, {}), complete=name in used)


def _check_simulations(method: Method) -> None:
    devices, faults = method.devices, method.faults
    if faults.attack and not faults.attackers:
        raise InputError(f"{method.label}: faults.attack needs faults.attackers, as names or a share such as 0.2.")
    for key in ("speed", "bandwidth"):
        if getattr(devices, f"{key}_spread") > 1 and not getattr(devices, key):
            raise InputError(f"{method.label}: devices.{key}_spread needs devices.{key}, its middle. Set that too.")


def _check_weights_are_averaged(methods: list[Method]) -> None:
    """Others may stand beside the methods that these keys are for."""
    for key in ("compression", "norm_bound"):
        asking = [method for method in methods if getattr(method.federation, key)]
        if asking and not any(Sends.WEIGHTS in method.capabilities.sends for method in asking):
            raise InputError(
                f"federation.{key} is for methods that send weights, and {asking[0].label} sends none. Drop it."
            )


def _check_lags(method: Method, window: int) -> None:
    lags = MODELS.is_built_in(method.model) and getattr(getattr(method.models, method.model), "lags", None)
    if lags and lags > window:
        raise InputError(f"{method.label} has {lags} lags, more than the window of {window}. Raise --window.")


def _check_clustering_space(method: Method, window: int) -> None:
    for end in (0, 1) if method.clustering.by == "hyperparameters" else ():
        ends = {key: span[end] for key, span in method.clustering.space.items()}
        at_end = checked(Method, method.model_dump(), ends, f"{method.label}: clustering.space: ")
        _check_lags(at_end, window)
        _check_plugin_settings(at_end)


def _pools_though_secure(method: Method) -> bool:
    return method.federation.secure and method.capabilities.pools_readings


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
