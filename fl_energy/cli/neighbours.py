import sys
from argparse import ArgumentParser, Namespace

SUMMARY = "give sites on their own machines their neighbours' newest mean, by a secure sum"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run with --neighbours")
    parser.add_argument("--address", metavar="ADDRESS", help="the Ray cluster, if it is not the run's")


def execute(arguments: Namespace) -> None:
    from fl_energy.runs.csv_files import write_csv_to
    from fl_energy.workflows.neighbours import neighbours

    write_csv_to(sys.stdout, neighbours(arguments.run, address=arguments.address))
