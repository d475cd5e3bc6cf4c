from argparse import ArgumentParser, Namespace
from typing import Any

from fl_energy.cli.flags import DATA_FLAGS, add_flags, experiment_from, overrides_from
from fl_energy.errors import InputError

SUMMARY = "run an experiment, or resume one"

_FLAGS = DATA_FLAGS | {
    "--window": ("window", "N", "steps of the past that a model sees"),
    "--horizon": ("horizon", "N", "forecast every lead from 1 to N steps"),
    "--quantiles": ("quantiles", "0.1,0.5,0.9", "also forecast these quantiles, calibrated on each site"),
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
    add_flags(parser, _FLAGS)
    parser.add_argument("--resume", metavar="RUN", help="go on with an unfinished run")


def execute(arguments: Namespace) -> None:
    overrides = overrides_from(arguments, _FLAGS)
    if arguments.resume:
        _resume(arguments, overrides)
        return
    if arguments.source is None:
        raise InputError("Nothing to run. Give a folder of readings, an experiment file, or --resume RUN.")
    experiment = experiment_from(arguments.source, overrides)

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
