"""A node as a client: its sites, as its owner's settings and policy give them."""

import os
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path

from flwr.app import Context, Message

from fl_energy.config.plugins import load_installed_plugins, load_plugin_files
from fl_energy.data.sites.catalog import Site
from fl_energy.data.sites.discovery import site_name
from fl_energy.errors import InputError, Refusal
from fl_energy.federation.client.participant import ClientSettings, Participant
from fl_energy.federation.client_apps import client_app_for
from fl_energy.federation.policy.permissions import permissions_of
from fl_energy.federation.policy.reading import own_sites
from fl_energy.federation.protocol.messages import preparation_of
from fl_energy.runs.paths import RunPaths, machine_home
from fl_energy.runs.site_home import SiteHome
from fl_energy.workflows.remote import conclusion, far_forecasts, far_scores, far_total, far_updates, roll_call  # noqa: F401
from fl_energy.workflows.remote.copied_readings import as_first_seen

# How the id of a study's trials begins.
TRIALS = "trials"
_NODE_KEYS = ("data", "weather", "plugins", "policy")


def this_node(
    message: Message, context: Context, load_plugins: Callable[[str], None] | None = None, has_own_home: bool = False
) -> Participant:
    """All of a node's sites are one client. Their files are named by the node alone, and it never pools them."""
    if "data" not in context.node_config:
        raise Refusal("A SuperNode has no readings. Start it with --node-config 'data=\"PATH\"'.")
    for key in context.node_config.keys() - _NODE_KEYS:
        if get_close_matches(key.lower(), ["policy"], cutoff=0.6):
            raise Refusal(
                "A SuperNode refuses everything: its node config has a key that is nearly, but not, `policy`."
            )
    (load_plugins or load_accepted_plugins)(str(context.node_config.get("plugins", "")))
    path = Path(str(context.node_config["data"])).expanduser()
    weather, policy = (
        Path(str(named)).expanduser() if (named := context.node_config.get(key)) else None
        for key in ("weather", "policy")
    )
    data, allowed = (
        preparation_of(message).data.but(path=path, weather=weather),
        permissions_of(site_name(path), policy),
    )
    # A hub's command says what its run calls this client, and which copy of the readings that run has.
    known_as, readings = (str(context.run_config.get(key, "")) * has_own_home for key in ("client", "readings"))
    if readings:
        sites = as_first_seen(SiteHome(machine_home()), readings, data, lambda: own_sites(allowed, data))
    else:
        try:
            sites = own_sites(allowed, data)
        except InputError as error:
            if isinstance(error, Refusal) or not known_as:
                raise
            # A morning without files still gets a forecast.
            sites = [Site(site=known_as, file=path)]
    name, run = known_as or sites[0].client or sites[0].name, message.metadata.group_id
    settings = ClientSettings(
        name,
        [site for site in sites if site.name not in data.exclude],
        RunPaths.of_remote_client(run, name),
        may_pool=False,
        remote=True,
        scratch=run.startswith(TRIALS),
        policy=policy,
        files=(path, weather),
        has_own_home=has_own_home,
    )
    return Participant(settings.in_its_update())


def load_accepted_plugins(listed: str) -> None:
    """Only what the site itself names: files, and the entry points of installed packages."""
    names = [name for name in listed.split(os.pathsep) if name]
    files = [name for name in names if name.endswith(".py")]
    load_plugin_files(files)
    if len(files) < len(names):
        load_installed_plugins(only=set(names) - set(files))


# It answers in the process that calls it. A SuperNode runs the relay in fl_energy.deployment instead.
client_app = client_app_for(this_node)
