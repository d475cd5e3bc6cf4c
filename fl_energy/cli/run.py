from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from fl_energy.errors import InputError

SUMMARY = "run an experiment, or resume one"

# Each flag is shorthand for a key of the experiment file.
_FLAGS = {
    "--data": ("data.path", "DATA", "the readings, for an experiment file"),
    "--target": ("data.target", "COL", "the column to forecast: its name, or a unique start of it"),
    "--kind": ("data.kind", "pv|wind|load", "what is measured"),
    "--timezone": ("data.timezone", "TZ", "the zone of the readings' stamps, such as Europe/Lisbon"),
    "--weather-timezone": ("data.weather_timezone", "TZ", "the zone of the weather's stamps, if it differs"),
    "--window": ("window", "N", "steps of the past that a model sees"),
    "--horizon": ("horizon", "N", "forecast every lead from 1 to N steps"),
    "--train": ("split.train", "365d|0.7", "the leading part of each series that trains"),
    "--methods": ("methods", "M,M", "MODEL:SCHEME pairs, such as lstm:local,lstm:fedavg"),
    "--rounds": ("federation.rounds", "N", "federated rounds, and by default epochs of other training"),
    "--seed": ("seed", "N", "the seed of every random stream"),
    "--runtime": ("runtime", "ray|flower|inline", "where the clients run"),
    "--out": ("out", "RUN", "a new folder for the run"),
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source", nargs="?", metavar="DATA|EXPERIMENT.yaml", help="a file or folder of readings, or an experiment file"
    )
    for flag, (key, metavar, explanation) in _FLAGS.items():
        parser.add_argument(flag, dest=key, metavar=metavar, help=f"{explanation} [{key}]")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="set any key; may be repeated")
    parser.add_argument("--resume", metavar="RUN", help="go on with an unfinished run")


def execute(arguments: Namespace) -> None:
    from fl_energy.config_loading import load_experiment, parse_assignment

    overrides: dict[str, Any] = dict(map(parse_assignment, arguments.set))
    overrides = {
        key: value for key, _, _ in _FLAGS.values() if (value := getattr(arguments, key)) is not None
    } | overrides
    if arguments.resume:
        _resume(arguments, overrides)
        return
    if arguments.source is None:
        raise InputError("Nothing to run. Give a folder of readings, an experiment file, or --resume RUN.")
    if Path(arguments.source).suffix.lower() in (".yaml", ".yml"):
        experiment = load_experiment(arguments.source, overrides)
    elif "data.path" in overrides:
        raise InputError(f"The readings are given twice: {arguments.source} and --data. Keep one.")
    else:
        experiment = load_experiment({"data": {"path": arguments.source}}, overrides)

    from fl_energy.experiment import run

    run(experiment)


def _resume(arguments: Namespace, overrides: dict[str, Any]) -> None:
    data, runtime = overrides.pop("data.path", None), overrides.pop("runtime", None)
    if overrides or arguments.source:
        raise InputError(
            f"A resumed run keeps its settings, so {arguments.source or next(iter(overrides))} cannot be given. "
            "Only --data and --runtime can; for anything else start a new run."
        )
    from fl_energy.experiment import resume

    resume(arguments.resume, data=data, runtime=runtime)
