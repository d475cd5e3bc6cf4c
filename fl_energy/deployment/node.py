"""Making a node's home, and serving it."""

import os
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing
from datetime import date
from pathlib import Path
from unittest import mock

from fl_energy.config.data_settings import DataSettings
from fl_energy.config.policy import POLICY, load_policy
from fl_energy.data.open_meteo.single_runs import checked_url
from fl_energy.data.sites.discovery import check_flags_against_catalog
from fl_energy.data.sites.parts import site_name
from fl_energy.deployment.credentials import Invitation, new_key, save_key
from fl_energy.deployment.own_weather import keep_weather_fresh
from fl_energy.deployment.service_files import make_private_folder, sole_server, write_unit
from fl_energy.errors import InputError
from fl_energy.runs.site_home import NodeSettings, SiteHome
from fl_energy.runtime import flower_quiet
from fl_energy.runtime.hub.folder import INVITATION, Member
from fl_energy.small_footprint import import_without_extras, return_freed_memory
from fl_energy.storage import copy_file, write_text
from fl_energy.workflows.weather import as_day, places_of

_CAREFUL_POLICY = Path(__file__).parent / "templates" / POLICY


def init_node(
    home: str | Path,
    invitation: str | Path,
    data: str | Path,
    *,
    weather: str | Path | None = None,
    weather_from: date | str | None = None,
    weather_url: str | None = None,
    policy: str | Path | None = None,
    plugins: Sequence[str | Path] = (),
    quiet: bool = False,
) -> Path:
    """Make a node's home and its key. Returns the public key's file, which the coordinator is to admit."""
    made, invited = SiteHome(Path(home).expanduser().absolute()), Invitation.load(Path(invitation).expanduser())
    if made.is_of_a_node:
        raise InputError(f"{home} is a node's home already. Edit its node.json or {POLICY}, or choose a new folder.")
    rules = _existing(policy, "--policy") if policy else _CAREFUL_POLICY
    if (own := made.root / POLICY).exists() and not (policy and own.samefile(rules)):
        raise InputError(f"{own} exists, and would be overwritten. Give it as --policy, or move it.")
    load_policy(rules)
    settings = NodeSettings(
        data=_existing(data, "--data"),
        weather=_existing(weather, "--weather") if weather else None,
        plugins=[str(_existing(one, "--plugin") if str(one).endswith(".py") else one) for one in plugins],
    )
    if weather_url and not weather_from:
        raise InputError("--weather-url says where the node fetches its weather. Give --weather-from too.")
    if weather_from:
        places_of(settings.data)
        settings = settings.but(
            weather=settings.weather or made.root / "weather",
            weather_from=as_day(weather_from, "--weather-from"),
            weather_url=weather_url and checked_url(weather_url),
        )
        if weather and not Path(weather).expanduser().is_dir():
            raise InputError(f"{weather} is a file, and --weather-from fills a folder. Drop one of the two flags.")
    if settings.weather:
        check_flags_against_catalog(DataSettings(path=settings.data, weather=settings.weather))
    if made.root.resolve().is_relative_to(settings.data.resolve()):
        raise InputError(
            f"{home} lies within {data}, so its forecasts would be read as readings. Choose another folder."
        )
    if any(os.pathsep in name for name in settings.plugins):
        raise InputError(f"A plug-in's path cannot have {os.pathsep!r} in it. Move the file.")
    make_private_folder(made.root)
    save_key(made.private_key, key := new_key())
    member = Member.of_key(key.public_key(), site_name(settings.data))
    write_text(public := made.root / "node.pub", member.as_line())
    invited.save(made.root / INVITATION)
    copy_file(rules, own)
    unit = write_unit(made.root, "node")
    made.save_node_settings(settings)
    if not quiet:
        print(
            f"Send {public} to the coordinator. Its id is {member.id}.\n"
            f"Read {own}: it says what may leave this machine.\n"
            f"The coordinator's certificate expires on {invited.expires:%Y-%m-%d}.\nFor systemd: {unit}"
        )
    return public


def serve_node(home: str | Path, *, quiet: bool = False) -> None:
    """Until it is interrupted. Its warnings go to the logger `fl_energy`."""
    own = SiteHome(Path(home).expanduser().resolve())
    settings, stop = own.node_settings(), threading.Event()
    with sole_server(own.root), flower_quiet(), mock.patch.dict(os.environ, FL_ENERGY_HOME=str(own.root)):
        import_without_extras()
        from fl_energy.deployment.node_service import Node

        with closing(Node(own, quiet)) as node, ExitStack() as at_the_end:
            at_the_end.callback(stop.set)
            if settings.weather_from:
                threading.Thread(target=keep_weather_fresh, args=(settings, stop, quiet), daemon=True).start()
            while True:
                node.take_a_turn()
                return_freed_memory()


def _existing(path: str | Path, flag: str) -> Path:
    if not (found := Path(path).expanduser().absolute()).exists():
        raise InputError(f"{path} does not exist. Check {flag}.")
    return found
