from argparse import ArgumentParser, Namespace

SUMMARY = "write a run's report again, or compare several runs"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a run folder")
    parser.add_argument("--out", metavar="FILE", help="the page (default: RUN/report.html, or comparison.html)")


def execute(arguments: Namespace) -> None:
    from fl_energy.workflows.report import report

    print(report(*arguments.runs, out=arguments.out))
