from argparse import ArgumentParser, Namespace
from typing import Any

from fl_energy.cli.flags import (
    EXPERIMENT_FLAGS,
    FEDERATION_FLAG,
    add_flags,
    add_grid_flag,
    experiment_from,
    import_little,
    overrides_from,
)
from fl_energy.errors import InputError

SUMMARY = "run an experiment, or resume one"

_FLAGS = (
    EXPERIMENT_FLAGS
    | FEDERATION_FLAG
    | {
        "--runtime": ("runtime", "ray|flower|inline", "where the clients run"),
        "--address": ("cluster.address", "HOST:PORT", "a Ray cluster that this machine is a node of, or auto"),
        "--out": ("out", "RUN", "a new folder for the run"),
    }
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source", nargs="?", metavar="DATA|EXPERIMENT.yaml", help="a file or folder of readings, or an experiment file"
    )
    add_flags(parser, _FLAGS)
    add_grid_flag(parser)
    parser.add_argument("--resume", metavar="RUN", help="go on with an unfinished run")


def execute(arguments: Namespace) -> None:
    overrides = overrides_from(arguments, _FLAGS)
    if arguments.resume:
        _resume(arguments, overrides)
        return
    if arguments.source is None and "cluster.hub" not in overrides:
        raise InputError("Nothing to run. Give a folder of readings, an experiment file, --federation or --resume RUN.")
    experiment = experiment_from(arguments.source, overrides)
    import_little(experiment.plugins or experiment.grid.get("plugins"))

    from fl_energy.workflows.run import run

    run(experiment)


def _resume(arguments: Namespace, overrides: dict[str, Any]) -> None:
    data, runtime, address = (overrides.pop(key, None) for key in ("data.path", "runtime", "cluster.address"))
    plugins, federation = overrides.pop("plugins", ()), overrides.pop("cluster.hub", None)
    if overrides or arguments.source:
        flags = [flag for flag, (key, _, _) in _FLAGS.items() if key in overrides and getattr(arguments, key)]
        raise InputError(
            f"A resumed run keeps its settings, so {arguments.source or [*overrides, *flags][-1]} cannot be given. "
            "Only --data, --plugin, --runtime, --address and --federation can; for anything else start a new run."
        )
    from fl_energy.workflows.run import resume

    resume(arguments.resume, data=data, runtime=runtime, address=address, federation=federation, plugins=plugins)
