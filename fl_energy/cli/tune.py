from argparse import ArgumentParser, Namespace

from fl_energy.cli.flags import FEDERATION_FLAG, PLUGIN_FLAG, Flags, add_flags, overrides_from, warn

SUMMARY = "search an experiment's settings; the same command again resumes"

_FLAGS: Flags = {
    "--data": ("experiment.data.path", "DATA", "the readings"),
    "--federation": ("experiment.cluster.hub", *FEDERATION_FLAG["--federation"][1:]),
    "--plugin": ("experiment.plugins", *PLUGIN_FLAG["--plugin"][1:]),
    "--trials": ("trials", "N", "the budget in trials, earlier ones included"),
    "--address": ("address", "HOST:PORT", "a Ray cluster to run the trials on"),
    "--out": ("out", "DIR", "the study's folder (default: studies/NAME)"),
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY.yaml", help="a study file")
    add_flags(parser, _FLAGS)


def execute(arguments: Namespace) -> None:
    overrides = overrides_from(arguments, _FLAGS)
    for key in ("name", "out"):
        if f"experiment.{key}" in overrides:
            warn(f"--set experiment.{key} has no effect: a study has its own. Give --set {key} instead.")

    from fl_energy.workflows.tune import tune

    tune(arguments.study, overrides)
