from argparse import ArgumentParser, Namespace

SUMMARY = "check a site's policy, and show its rules"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="default: FL_ENERGY_POLICY, or the machine's home's")


def execute(arguments: Namespace) -> None:
    from fl_energy.workflows.ledger import describe_policy

    print(describe_policy(arguments.file))
