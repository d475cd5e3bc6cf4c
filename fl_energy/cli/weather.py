from argparse import ArgumentParser, Namespace

SUMMARY = "fetch every past and present weather forecast for the sites' coordinates, from Open-Meteo"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("sites", metavar="SITES", help="a sites.csv with latitude and longitude, or its folder")
    parser.add_argument("--from", dest="start", metavar="DAY", help="the first day; needed for a new folder")
    parser.add_argument("--to", dest="end", metavar="DAY", help="the last day (default: that of the newest run)")
    parser.add_argument("--out", metavar="FOLDER", required=True, help="gets a file for each site")
    parser.add_argument(
        "--kind", choices=["pv", "wind", "load", "net"], help="fetch only what such sites need (default: all)"
    )
    parser.add_argument("--url", metavar="URL", help="another address of the service, such as your own copy's")


def execute(arguments: Namespace) -> None:
    from fl_energy.workflows.weather import weather

    weather(
        arguments.sites, arguments.out, start=arguments.start, end=arguments.end, kind=arguments.kind, url=arguments.url
    )
