"""Which sites form which clients, and where each of those runs."""

from dataclasses import replace

from fl_energy.config.experiment import Experiment
from fl_energy.data.sites.catalog import Site
from fl_energy.data.sites.discovery import chosen_sites, group_by_client
from fl_energy.errors import InputError, listing
from fl_energy.federation.client.participant import ClientSettings
from fl_energy.runs.paths import RunPaths
from fl_energy.runtime import Placement

_SITES_IN_MEMORY = 500


def place_clients(
    settings: Experiment, runs: dict[str, RunPaths], sites: list[Site] | None = None
) -> tuple[dict[str, list[ClientSettings]], Placement]:
    """The clients of each run, by its id. Without a cluster, a site's node is passed over."""
    address = settings.cluster.address
    if address and settings.runtime != "ray":
        raise InputError(f"The runtime {settings.runtime!r} runs on this machine only. Drop it, or drop --address.")
    may_pool = any(method.capabilities.pools_readings for method in settings.trained_methods())
    clients: dict[str, list[ClientSettings]] = {run_id: [] for run_id in runs}
    labels, needed = [], [paths.root for paths in runs.values()]
    # Seeds share them.
    forecasts = settings.pretrained.cache or (settings.out and RunPaths(settings.out).pretrained_forecasts)
    sites = sites or chosen_sites(settings.data)
    overflow = needed[0] if len(sites) > _SITES_IN_MEMORY else None
    for name, held in group_by_client(sites).items():
        label, *others = {site.node if address else None for site in held}
        if others:
            names = listing(site.name for site in held)
            raise InputError(f"Client {name!r} holds {names}, which are on different nodes. Correct sites.csv.")
        for run_id, paths in runs.items():
            own_paths = RunPaths.of_remote_client(run_id, name) if label else paths
            client = ClientSettings(name, held, own_paths, may_pool, bool(label))
            clients[run_id].append(client if label else replace(client, forecasts=forecasts, overflow=overflow))
        labels.append(label)
        needed += [] if label else [site.file.parent for site in held]
    return clients, Placement(labels, settings.cluster, list(dict.fromkeys(needed)) if address else [])
