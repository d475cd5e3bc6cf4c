import sys
from argparse import ArgumentParser, Namespace

from fl_energy.cli.flags import DATA_FLAGS, add_flags, experiment_from, overrides_from
from fl_energy.errors import InputError

SUMMARY = "show how files are read, and what looks wrong in them"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("source", metavar="PATH", help="a file or folder of readings, or an experiment file")
    add_flags(parser, DATA_FLAGS)
    parser.add_argument("--csv", action="store_true", help="print the readings as read, and nothing else")
    parser.add_argument("--out", default="inspection.html", metavar="FILE", help="the page (default: %(default)s)")


def execute(arguments: Namespace) -> None:
    experiment = experiment_from(arguments.source, overrides_from(arguments, DATA_FLAGS))

    from fl_energy.reporting.inspection_display import print_inspection
    from fl_energy.runs.csv_files import write_csv_to
    from fl_energy.workflows.inspect import inspect, readings

    if arguments.csv:
        write_csv_to(sys.stdout, readings(experiment=experiment))
        return
    inspection = inspect(experiment=experiment, out=arguments.out)
    print_inspection(inspection)
    print(f"Plots: {arguments.out}")
    if inspection.unusable:
        raise InputError(" ".join(f"Site {name!r} cannot be used: {why}" for name, why in inspection.unusable.items()))
