from argparse import ArgumentParser, Namespace

from fl_energy.cli.flags import DATA_FLAGS, add_flags, add_fresh_files, import_little, overrides_from

SUMMARY = "go on from a run's models with newer readings, in a new run"

_FLAGS = {
    "--exclude": DATA_FLAGS["--exclude"],
    "--runtime": ("runtime", "ray|flower|inline", "where the clients run (default: inline)"),
    "--out": ("out", "RUN", "a new folder for the updated run"),
}


def add_arguments(parser: ArgumentParser) -> None:
    add_fresh_files(parser)
    parser.add_argument("--method", metavar="M", help="update this method only (default: all)")
    add_flags(parser, _FLAGS)


def execute(arguments: Namespace) -> None:
    overrides = {"plugins": arguments.plugins} | overrides_from(arguments, _FLAGS)
    import_little(overrides["plugins"])

    from fl_energy.workflows.update import update

    update(
        arguments.run,
        arguments.data,
        arguments.method,
        overrides,
        weather=arguments.weather,
        federation=arguments.federation,
        address=arguments.address,
    )
