"""Seconds per FedAvg round on a SuperLink with two SuperNodes, beside an app that does nothing.

python -m experiments.benchmarks.superlink [ours] [flowers]

`ours` are the SuperNodes that supernode.sh starts, and `flowers` those of Flower's own command.
"""

import json
import sys
import tempfile
from pathlib import Path
from statistics import median

import pandas as pd

import fl_energy
from tests.fleet import quick_experiment, quick_run, write_fleet
from tests.processes import saved
from tests.superlink import superlink, write_app

SITES = ("alder", "birch")
ROUNDS = 6
SETTINGS = {"data__kind": "load", "federation__rounds": ROUNDS}
COMMANDS = {"ours": "", "flowers": "flower-supernode"}
LONGEST_ROUND = 10

# As in a round of ours, every node gets one message to train and one to validate.
EMPTY_APP = """
import json, time
from pathlib import Path
from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

client_app = ClientApp()
server_app = ServerApp()

@client_app.query()
def nothing(message, context):
    return Message(RecordDict(), reply_to=message)

@server_app.main()
def main(grid, context):
    if {watchful}:
        from fl_energy.runtime.superlink.watchful_grid import watchful
        grid = watchful(grid)
    while len(nodes := list(grid.get_node_ids())) < context.run_config["nodes"]:
        time.sleep(1)
    seconds = []
    for _ in range({rounds}):
        began = time.perf_counter()
        for _ in range(2):
            replies = grid.send_and_receive([Message(RecordDict(), node, "query") for node in nodes])
            assert sum(reply.has_content() for reply in replies) == len(nodes)
        seconds.append(time.perf_counter() - began)
    Path(context.run_config["out"]).write_text(json.dumps(seconds))
"""


def show(name: str, seconds: list[float]) -> float:
    steady = seconds[1:]
    print(f"{name:44} {median(steady):5.2f} s ({min(steady):.2f} to {max(steady):.2f})", flush=True)
    return median(steady)


def deployed(folder: Path, data: Path, nodes: str) -> fl_energy.Run:
    folder.mkdir()
    empty = write_app(folder / "empty", EMPTY_APP.format(rounds=ROUNDS, watchful=nodes == "ours"))
    file = saved(quick_experiment(None, **SETTINGS), folder / "experiment.yaml")
    with superlink(folder, SITES) as (start_node, run_app):
        for number, name in enumerate(SITES):
            start_node(name, data / f"site{number}.csv", SUPERNODE=COMMANDS[nodes])
        run_app(file, folder / "seconds.json", len(SITES), app=empty)
        run_app(file, folder / "run", len(SITES))
    pauses = "our" if nodes == "ours" else "Flower's"
    show(f"An empty app, with {pauses} pauses", json.loads((folder / "seconds.json").read_text()))
    return fl_energy.open_run(folder / "run")


def compare(folder: Path, kinds_of_node: list[str]) -> None:
    data = write_fleet(folder / "data", names=SITES)
    on_ray = quick_run(data, folder / "ray", runtime="ray", **SETTINGS)
    show("fl_energy on Ray", list(on_ray.history["seconds"]))
    for nodes in kinds_of_node:
        run = deployed(folder / nodes, data, nodes)
        seconds = show(f"fl_energy on a SuperLink, nodes: {nodes}", list(run.history["seconds"]))
        pd.testing.assert_series_equal(run.site_metrics["mse"], on_ray.site_metrics["mse"], check_exact=True)
        print("  Its scores equal those on Ray.", flush=True)
        if nodes == "ours" and seconds > LONGEST_ROUND:
            sys.exit(f"A round should take at most {LONGEST_ROUND} s.")


if __name__ == "__main__":
    if set(sys.argv[1:]) - COMMANDS.keys():
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        compare(Path(scratch), sys.argv[1:] or list(COMMANDS))
