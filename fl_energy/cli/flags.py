"""Flags that are shorthand for keys of the experiment file."""

import logging
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import entry_points
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from fl_energy.errors import InputError

if TYPE_CHECKING:
    from fl_energy.config.experiment import Experiment

T = TypeVar("T")
# Each flag's key, placeholder and explanation. A switch has no placeholder.
Flags = dict[str, tuple[str, str, str]]

DATA_FLAGS: Flags = {
    "--data": ("data.path", "DATA", "the readings, for an experiment file"),
    "--target": (
        "data.target",
        "COL",
        "the column to forecast, a sum such as 'load - pv', or with * a column per site",
    ),
    "--kind": ("data.kind", "pv|wind|load|net", "what is measured"),
    "--timezone": ("data.timezone", "TZ", "the zone of the readings' stamps, such as Europe/Lisbon"),
    "--stamps": ("data.stamps", "start|end", "which end of its interval a stamp marks"),
    "--resample": ("data.resample", "1h", "a longer step: energy is summed and power averaged"),
    "--weather": (
        "data.weather",
        "PATH",
        "weather for sites that sites.csv gives none: a file, or a folder with one for each",
    ),
    "--weather-timezone": ("data.weather_timezone", "TZ", "the zone of the weather's stamps, if it differs"),
    "--train": ("split.train", "0.7|365d|2013-01-01", "the leading part that trains, or the day before which it ends"),
    "--exclude": ("data.exclude", "SITE", "leave this site out; may be repeated"),
}

PLUGIN_FLAG: Flags = {
    "--plugin": ("plugins", "FILE", "a Python file of your own models or strategies; may be repeated")
}

FEDERATION_FLAG: Flags = {
    "--federation": ("cluster.hub", "HUB", "in place of the data: the nodes that this hub has admitted")
}
EXPERIMENT_FLAGS = (
    DATA_FLAGS
    | PLUGIN_FLAG
    | {
        "--window": ("window", "N", "steps of the past that a model sees; with 0, no readings at all"),
        "--horizon": ("horizon", "N", "forecast every lead from 1 to N steps"),
        "--issue": ("issue", "10:00[,22:00]", "forecast at these local times of day only"),
        "--deliver": ("deliver", "tomorrow", "forecast the next local day, in place of --horizon"),
        "--delay": ("delay", "2h", "how late readings arrive"),
        "--weather-delay": ("data.weather_delay", "6h", "how long after its issue a weather forecast arrives"),
        "--known-ahead": ("features.known_ahead", "COL,COL", "columns that are known for the steps to forecast"),
        "--public": ("features.public", "COL,COL", "columns known ahead that every site may have from the others"),
        "--refit": ("split.refit", "monthly|30d", "train again this often during the test period"),
        "--quantiles": ("quantiles", "0.1,0.5,0.9|99", "also forecast these quantiles, or this many"),
        "--methods": ("methods", "M,M", "MODEL:SCHEME pairs, such as lstm:local,lstm:fedavg"),
        "--secure": ("federation.secure", "", "let the server learn only sums of the clients' updates and losses"),
        "--neighbours": ("features.neighbours", "", "let models see the mean of the other sites' newest readings"),
        "--pretrained": ("features.pretrained", "", "let every model start from a pretrained model's forecast"),
        "--total": ("total", "", "also forecast the sum of all sites, and with prices its bid"),
        "--rounds": ("federation.rounds", "N", "federated rounds, and by default epochs of other training"),
        "--seed": ("seed", "N", "the seed of every random stream"),
        "--seeds": ("seeds", "0,1,2", "a run for each of these seeds, and their mean and deviation"),
    }
)


class _WarnIfRepeated(Action):
    """Somebody who gives `--issue 10:00 --issue 22:00` expects both."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, values: Any, flag: str | None = None) -> None:
        if (earlier := getattr(namespace, self.dest)) not in (None, values):
            warn(f"{flag} is given twice, so {values} counts and {earlier} does not.")
        setattr(namespace, self.dest, values)


def warn(text: str) -> None:
    logging.getLogger("fl_energy").warning("%s", text)


def add_flags(parser: ArgumentParser, flags: Flags) -> None:
    for flag, (key, metavar, explanation) in flags.items():
        add = partial(parser.add_argument, flag, dest=key, help=f"{explanation} [{key}]")
        if metavar:
            add(action="append" if flag in ("--exclude", "--plugin") else _WarnIfRepeated, metavar=metavar)
        else:
            add(action="store_const", const=True)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="set any key; may be repeated")


def add_grid_flag(parser: ArgumentParser) -> None:
    explanation = "run each of these values with all methods and seeds; may be repeated, to cross keys [grid]"
    parser.add_argument("--grid", action="append", default=[], metavar="KEY=V1,V2", help=explanation)


def add_fresh_files(parser: ArgumentParser) -> None:
    add_run_and_files(parser, "fresh", required=False)
    parser.add_argument("--federation", metavar="HUB", help="in place of --data: the run's nodes, at this hub")
    parser.add_argument("--address", metavar="HOST:PORT", help="in place of --data: its pinned sites, on this cluster")


def add_run_and_files(parser: ArgumentParser, which: str, required: bool) -> None:
    parser.add_argument("run", metavar="RUN", help="a run folder")
    parser.add_argument("--data", required=required, help=f"{which} readings, laid out as for the run")
    parser.add_argument(
        "--weather", metavar="PATH", help=f"{which} weather: one file for all sites, or a folder with one for each"
    )
    parser.add_argument(
        "--plugin", dest="plugins", action="append", default=[], metavar="FILE", help="the file of a model of your own"
    )


def require_flags_of_action(
    arguments: Namespace, given: dict[str, Any], needed: dict[str, list[str]], optional: dict[str, list[str]]
) -> None:
    """`needed` and `optional` are by action."""
    action, command = arguments.action, f"`{arguments.command} {arguments.action}`"
    for flag, value in given.items():
        if value is None and flag in needed.get(action, ()):
            raise InputError(f"{command} needs {flag}.")
        if value is not None and flag not in needed.get(action, []) + optional.get(action, []):
            raise InputError(f"{flag} does nothing for {command}. Drop it.")


def call_with_flags(function: Callable[..., T], arguments: Namespace, **instead: Any) -> T:
    """A command's flags have the names of its function's arguments."""
    given = vars(arguments) | instead
    return function(**{name: given[name] for name in signature(function).parameters})


def overrides_from(arguments: Namespace, flags: Flags) -> dict[str, Any]:
    from fl_energy.config.loading import parse_assignment, parse_axis

    given = {key: value for key, _, _ in flags.values() if (value := getattr(arguments, key)) is not None}
    for key in {"features.known_ahead", "features.public"} & {*given}:
        given[key] = [name.strip() for name in given[key].split(",")]
    hub = next((key for key in given if key.endswith("cluster.hub")), None)
    if hub and (files := [flag for flag in ("--data", "--weather") if flags.get(flag, [None])[0] in given]):
        raise InputError(f"With --federation each node has its own files. Drop {files[0]}, or --federation.")
    # Either flag outranks the other's key in a file.
    if ("seed" in given) != ("seeds" in given):
        given = {"seed": 0, "seeds": None} | given
    elif "seed" in given:
        raise InputError("Both --seed and --seeds are given. Keep one.")
    given |= dict(map(parse_assignment, arguments.set))
    for key, values in map(parse_axis, getattr(arguments, "grid", ())):
        if key in given or f"grid.{key}" in given:
            raise InputError(f"{key} is given twice, once by --grid. Keep one.")
        given[f"grid.{key}"] = values
    return given


def experiment_from(source: str | None, overrides: dict[str, Any]) -> "Experiment":
    """`source` is an experiment file, or the readings."""
    from fl_energy.config.loading import load_experiment

    if source is None or Path(source).suffix.lower() in (".yaml", ".yml"):
        return load_experiment(source or {}, overrides)
    if "cluster.hub" in overrides:
        raise InputError(f"With --federation each node has its own files. Drop {source}, or --federation.")
    if "data.path" in overrides:
        raise InputError(f"The readings are given twice: {source} and --data. Keep one.")
    return load_experiment({"data": {"path": source}}, overrides)


def import_little(plugins: Sequence[object] | None = None) -> None:
    """Unless there are plug-ins, which may need what that leaves out."""
    from fl_energy.config.plugins import ENTRY_POINTS
    from fl_energy.small_footprint import import_without_extras

    if not (plugins or entry_points(group=ENTRY_POINTS)):
        import_without_extras()
