import sys
from argparse import ArgumentParser, Namespace

from fl_energy.cli.flags import warn

SUMMARY = "show what the sites on this machine have sent, and the epsilon that they have spent"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("home", nargs="?", metavar="HOME", help="default: FL_ENERGY_HOME, or ~/.fl-energy")
    parser.add_argument("--policy", metavar="FILE", help="the policy, if it is not the one in HOME")
    parser.add_argument("--csv", action="store_true", help="print every message instead")


def execute(arguments: Namespace) -> None:
    from fl_energy.reporting.ledger_display import print_ledger
    from fl_energy.runs.csv_files import write_csv_to
    from fl_energy.workflows.ledger import ledger

    account = ledger(arguments.home, policy=arguments.policy)
    if arguments.csv:
        if arguments.policy:
            warn("--csv lists the messages, on which --policy has no effect.")
        write_csv_to(sys.stdout, account.messages)
    else:
        print_ledger(account.messages, account.trainings, account.epsilon, account.delta, account.budget)
