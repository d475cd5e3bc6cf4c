"""What a site must remember from round to round."""

import shutil

from fl_energy.config.schemes import Sends
from fl_energy.errors import Refusal, broken_file
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.messages import Content, MessageType, TaskRequest
from fl_energy.runs.paths import RunPaths
from fl_energy.storage import Snapshot

FORGET = MessageType("query.forget", TaskRequest, Content, Sends.NOTHING)


class SiteState:
    """Two files, so that a round which the server never heard of can be played again from the one before."""

    def __init__(self, paths: RunPaths, label: str, site: str, number: int) -> None:
        """`earlier` is the latest state from before round `number`, if there is one."""
        files = [paths.site_checkpoint(label, site, slot) for slot in (0, 1)]
        rounds = {file: Snapshot.load(file, only_facts=True).facts["round"] for file in files if file.exists()}
        latest = max((file for file in rounds if rounds[file] < number), key=rounds.__getitem__, default=None)
        self.earlier = Snapshot.load(latest) if latest else None
        self._number, self._free = number, files[latest == files[0]]

    def required(self) -> Snapshot:
        if self.earlier is None or self.earlier.facts["round"] != self._number - 1:
            raise broken_file(self._free.parent, f"lacks the state after epoch {self._number - 1}")
        return self.earlier

    def save(self, state: Snapshot) -> None:
        (state | Snapshot(facts={"round": self._number})).save(self._free)


@answers(FORGET)
def forget(participant: Participant, request: TaskRequest) -> Content:
    if not participant.settings.scratch:
        raise Refusal(f"Client {participant.settings.name!r} serves a run, and keeps its state.")
    shutil.rmtree(participant.paths.checkpoints(request.task.method.label), ignore_errors=True)
    return Content()
