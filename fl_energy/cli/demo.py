from argparse import ArgumentParser, Namespace

from fl_energy.cli.flags import import_little

SUMMARY = "compare local, pooled and federated forecasts on a simulated PV fleet"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", metavar="RUN", help="a new folder for the run (default: runs/demo-TIME)")


def execute(arguments: Namespace) -> None:
    print("Simulating six PV plants from the typical weather years that pvlib ships.", flush=True)
    import_little()

    from fl_energy.workflows.run import demo

    demo(arguments.out)
