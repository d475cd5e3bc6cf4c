from argparse import ArgumentParser, Namespace

from fl_energy.cli.flags import DATA_FLAGS, FEDERATION_FLAG, PLUGIN_FLAG, add_flags, overrides_from

SUMMARY = "give a new site a model from a finished run and a few days of its own readings"

_FLAGS = (
    DATA_FLAGS
    | PLUGIN_FLAG
    | FEDERATION_FLAG
    | {
        "--data": ("data.path", "DATA", "the newcomer's readings"),
        "--address": ("cluster.address", "HOST:PORT", "the Ray cluster to which sites.csv pins the newcomer"),
        "--out": ("out", "RUN", "a new folder for the newcomer's run"),
    }
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a finished run")
    parser.add_argument("--method", metavar="M", help="whose shared model to take (default: the best on validation)")
    add_flags(parser, _FLAGS)


def execute(arguments: Namespace) -> None:
    overrides = overrides_from(arguments, _FLAGS)

    from fl_energy.workflows.join import join

    join(arguments.run, overrides.pop("data.path", None), arguments.method, overrides)
