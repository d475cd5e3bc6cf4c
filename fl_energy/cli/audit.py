from argparse import ArgumentParser, Namespace

from fl_energy.cli.flags import add_run_and_files, call_with_flags

SUMMARY = "attack a simulated run as a curious coordinator could, and show what that gets"


def add_arguments(parser: ArgumentParser) -> None:
    add_run_and_files(parser, "the run's own", required=True)
    parser.add_argument("--method", metavar="M", help="a method's label (default: all that share a model)")
    parser.add_argument("--out", metavar="FOLDER", help="where audit.csv and audit.html go (default: RUN/audit)")


def execute(arguments: Namespace) -> None:
    from fl_energy.workflows.audit import audit

    call_with_flags(audit, arguments, quiet=False)
