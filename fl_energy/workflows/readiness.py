"""From checked settings to an experiment that can start."""

import logging
import os
from importlib.util import find_spec
from pathlib import Path

from fl_energy.config.combinations import require_possible
from fl_energy.config.experiment import Experiment
from fl_energy.config.plugin_settings import storable_defaults
from fl_energy.config.plugins import GIVE_PLUGIN, PluginFiles, load_installed_plugins, load_plugin_files
from fl_energy.config.registry import REGISTRIES, Registered
from fl_energy.config.schemes import Feature
from fl_energy.config.values import PluginSections
from fl_energy.data.sites.discovery import check_flags_against_catalog
from fl_energy.errors import InputError
from fl_energy.federation.server.method_checks import check_methods, plugins_named_by
from fl_energy.runs.folder_claim import default_folder
from fl_energy.runs.record import RunRecord
from fl_energy.runtime.hub.folder import Hub

log = logging.getLogger("fl_energy")
SIMULATED_DATA = "simulated-data"


def completed(settings: Experiment) -> Experiment:
    """With a name, its methods spelt out, and paths that hold from any directory."""
    if settings.cluster.hub:
        settings = _among_members(settings, settings.cluster.hub)
    if "mlflow" in settings.tracking.chosen and not find_spec("mlflow"):
        raise InputError("tracking.loggers has mlflow, which is not installed. Install fl-energy[mlflow], or drop it.")
    data = settings.data
    if data.simulate and data.path:
        raise InputError("Both data.path and data.simulate are set. Keep one of them.")
    if not (data.simulate or data.path or settings.cluster.hub):
        raise InputError("No data is given. Give --data, or data.path in the experiment file.")
    if not data.simulate and data.target is None:
        raise InputError("No column to forecast is given. Give --target, or data.target in the experiment file.")
    path, weather = (file and file.expanduser().absolute() for file in (data.path, data.weather))
    plugins = [file.expanduser().absolute() for file in settings.plugins]
    name = settings.name or (path.resolve().stem if path else None) or "run"
    out = (settings.out or default_folder(name)).expanduser().resolve()
    model, cache = os.path.expanduser(settings.pretrained.model), settings.pretrained.cache  # noqa: PTH111
    pretrained = settings.pretrained.but(
        model=str(Path(model).absolute()) if os.path.isdir(model) else model,  # noqa: PTH112
        cache=cache and cache.expanduser().absolute(),
    )
    prices = settings.prices.but(file=settings.prices.file and settings.prices.file.expanduser().absolute())
    return settings.with_data(path=path, weather=weather).but(
        methods=settings.method_entries(), name=name, out=out, plugins=plugins, pretrained=pretrained, prices=prices
    )


def _among_members(settings: Experiment, hub: Path) -> Experiment:
    data = settings.data
    clashes = {"--address": settings.cluster.address, "--runtime": settings.runtime != "ray"}
    for name, given in (clashes | {"data.simulate": data.simulate, "data.clients": data.clients}).items():
        if given:
            raise InputError(f"With --federation, the admitted nodes are the clients. Drop {name}.")
    if unread := [key for key in ("path", "weather") if getattr(data, key)]:
        log.warning("With --federation each node has its own files, so data.%s is not read.", " and data.".join(unread))
    settings = settings.but(cluster=settings.cluster.but(hub=Hub.at(hub).root))
    return without_pooling(settings).with_data(path=None, weather=None)


def without_pooling(settings: Experiment) -> Experiment:
    """For nodes: the usual methods less those that pool. One that was asked for is refused."""
    pooling = {one.label for one in settings.trained_methods() if one.capabilities.pools_readings}
    for method in settings.trained_methods():
        if method.label in pooling and settings.methods:
            require_possible(method, settings, Feature.DEPLOYMENT)
    return settings.but(methods=[entry for entry in settings.method_entries() if entry.method not in pooling])


def with_plugins(settings: Experiment, whole: bool = True) -> Experiment:
    """For a new experiment: loads its plug-ins, checks its data flags and methods, and spells out all defaults."""
    if whole:
        check_flags_against_catalog(settings.data)
    load_plugin_files(settings.plugins)
    check_methods(settings, whole)
    for method in settings.trained_methods() if settings.cluster.hub else ():
        require_possible(method, settings, Feature.DEPLOYMENT)
    has_sums = settings.total or any(one.sends for one in settings.trained_methods())
    if whole and settings.federation.secure and not has_sums:
        log.warning("No method is federated, so --secure has no updates to hide.")
    for plugin in plugins_of(settings):
        key = REGISTRIES[plugin.kind].section
        section: PluginSections = getattr(settings, key)
        spelt_out = storable_defaults(plugin) | section.of_plugins.get(plugin.name, {})
        settings = settings.but(**{key: section.but(**{plugin.name: spelt_out})})
    return settings


def plugins_of(settings: Experiment) -> list[Registered]:
    named = (pair for method in settings.trained_methods() for pair in plugins_named_by(method))
    return list(dict.fromkeys(registry.entries[name] for registry, name in named))


def require_plugins(record: RunRecord, files: PluginFiles) -> None:
    """For going on with a stored run. Its own list of files is never followed."""
    load_plugin_files(files)
    if record.plugins:
        load_installed_plugins()
    for plugin in record.plugins:
        if plugin.name not in REGISTRIES[plugin.kind].entries:
            raise InputError(
                f"The run needs the {plugin.kind} {plugin.name!r} of the plug-in {plugin.origin}. {GIVE_PLUGIN}"
            )


def with_simulated_fleet(settings: Experiment, folder: Path) -> Experiment:
    # pvlib takes a second to import.
    from fl_energy.data.sites.simulated import TARGET, write_simulated_fleet

    write_simulated_fleet(folder, settings.data.simulate or 0)
    return settings.with_data(path=folder, target=TARGET, kind="pv", stamps="end")
