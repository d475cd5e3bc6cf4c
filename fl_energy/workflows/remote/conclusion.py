"""At the end of a run, its remote sites learn its default method."""

import shutil
from typing import cast

from flwr.serverapp import Grid

from fl_energy.config.schemes import Sends
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.link import NamingTheRun
from fl_energy.federation.protocol.messages import Content, MessageType, SiteRequest
from fl_energy.runs.paths import RunPaths
from fl_energy.storage import read_json, safe_name, write_json
from fl_energy.workflows.opened_run import Run
from fl_energy.workflows.remote.far_sites import FarSites


class Conclusion(SiteRequest):
    name: str
    default: str
    # Under which the sites have kept a copy of their readings.
    readings: str


CONCLUDE = MessageType("query.conclude", Conclusion, Content, Sends.NOTHING)


def conclude_at_sites(grid: Grid, run: Run) -> None:
    """A site that misses this is told with the next forecast."""
    first = run.first_seed.stored
    if first.far_sites:
        name, nodes = run.path.name, {node: str(node) for node in grid.get_node_ids()}
        request = Conclusion(
            preparation=run.config.preparation(), name=name, default=run.best_method, readings=run.stored.id
        )
        sites = FarSites(cast(Grid, NamingTheRun(grid, first.id)), nodes)
        sites.ask(CONCLUDE, dict.fromkeys(nodes.values(), request), run.config.cluster.wait or None)


@answers(CONCLUDE)
def conclude(participant: Participant, request: Conclusion) -> Content:
    """An experiment beside the run that is in use must not take its place, but an update of that run does."""
    paths, home = participant.paths, participant.settings.home
    if participant.settings.remote and paths.site_record.exists():
        note_default(paths, request.name, request.default)
        current = home.current_run()
        if not current or (paths.handover.exists() and read_json(paths.handover)["before"] == current.parent.name):
            home.make_current(paths.root)
        shutil.rmtree(home.copies / safe_name(request.readings), ignore_errors=True)
    return Content()


def note_default(paths: RunPaths, name: str, default: str) -> None:
    """A client of young sites has only the pretrained model."""
    record = read_json(paths.site_record)
    told = {"name": name} | (
        {"default": default, "more_to_come": False} if default in record.get("methods", ()) else {}
    )
    if record | told != record:
        write_json(paths.site_record, record | told)
