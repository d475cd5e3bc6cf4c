from argparse import ArgumentParser, Namespace

SUMMARY = "send a folder's offline runs to Weights & Biases"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="RUN|STUDY", help="a run's or a study's folder, which may have been moved")


def execute(arguments: Namespace) -> None:
    from fl_energy.workflows.sync import sync

    print(f"Runs sent: {sync(arguments.folder)}")
