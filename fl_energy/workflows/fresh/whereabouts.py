"""Where the models and the fresh files of `forecast`, `score` and `update` are."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from fl_energy.config.experiment import Experiment
from fl_energy.config.federation_settings import ClusterSettings
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.config.plugins import PluginFiles
from fl_energy.data.sites.frames import DataSource
from fl_energy.errors import InputError
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.site_home import SiteHome
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.opened_run import Run, as_run


@dataclass(frozen=True)
class Sources:
    models: SavedModels
    # None where the sites have their own.
    data: DataSource | None
    weather: DataSource | None
    plugins: PluginFiles
    # Then: the run, and its settings with the hub or the cluster.
    _far: tuple[Run, Experiment] | None = None

    @classmethod
    def of(
        cls,
        run: Run | str | Path,
        data: DataSource | None,
        weather: DataSource | None,
        plugins: PluginFiles,
        federation: str | Path | None,
        address: str | None,
    ) -> Self:
        if (federation or address) and data is not None:
            flag = "--federation" if federation else "--address"
            raise InputError(f"With {flag} each site has its own files. Drop --data, or {flag}.")
        if not isinstance(run, Run) and (home := SiteHome(Path(run).expanduser())).is_of_a_node:
            if federation or address:
                raise InputError(f"{run} is a node's home, which needs no coordinator. Give it alone.")
            return cls._of_a_node(home, data, weather, plugins)
        if data is not None:
            return cls(SavedModels.of(run), data, weather, plugins)
        if not isinstance(run, Run) and RunPaths(Path(run).expanduser()).site_record.exists():
            raise InputError("No readings are given. Give --data.")
        # Flower takes a second to import.
        from fl_energy.workflows.remote.far_sites import whereabouts

        settings = whereabouts(opened := as_run(run), federation, address)
        if weather is not None:
            raise InputError(f"The sites of {opened.path} have their own weather. Drop --weather.")
        models = SavedModels.for_sites(opened, opened.first_seed.stored.every_site)
        return cls(models, None, None, plugins, (opened, settings))

    @classmethod
    def _of_a_node(
        cls, home: SiteHome, data: DataSource | None, weather: DataSource | None, plugins: PluginFiles
    ) -> Self:
        """Its current run, by default with the files and plug-ins that its owner has named."""
        if (current := home.current_run()) is None:
            raise InputError(f"{home.root} has had no run yet. Its coordinator starts one with `fl-energy run`.")
        node, models = home.node_settings(), SavedModels.of(current)
        files = [name for name in node.plugins if name.endswith(".py")]
        return cls(models.with_weather(node.weather), node.data if data is None else data, weather, plugins or files)

    @property
    def cluster(self) -> ClusterSettings:
        assert self._far is not None
        return self._far[1].cluster

    def far(self) -> tuple[Run, Experiment, Parcel]:
        """With the plug-ins that a cluster's nodes are sent. A hub's nodes have their own."""
        from fl_energy.workflows.readiness import plugins_of, require_plugins

        assert self._far is not None
        run, settings = self._far
        if settings.cluster.hub:
            return run, settings, Parcel.of([])
        require_plugins(run.stored, self.plugins)
        return run, settings, Parcel.of(plugins_of(settings))
