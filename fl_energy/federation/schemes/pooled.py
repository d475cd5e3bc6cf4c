"""The one scheme in which readings leave their sites: the server trains on all of them, as a yardstick."""

from functools import cached_property

from fl_energy.config.schemes import Sends
from fl_energy.data.windows.windows import Windows, join_windows
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.messages import Content, MessageType, TaskRequest
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.fit import Fit, new_fit


class Readings(Content):
    sites: list[str]


UPLOAD = MessageType("query.upload_readings", TaskRequest, Readings, Sends.READINGS)

_UPLOADED = ("series", "observed", "origins")


@scheme("pooled")
class Pooled(Scheme):
    def set_up(self) -> None:
        self.max_rounds, self._started = self.task.method.epochs, False

    @property
    def stopped_early(self) -> bool:
        return self._started and self._fit.best.out_of_patience

    def play_round(self, number: int) -> RoundOutcome:
        self._started = True
        if number == 1 and self.start:
            self._fit.start_from(self.start)
        losses = self._fit.run_epoch(number, derive_seed(self.task.seed, "pooled", number))
        if clock := self.link.tally.clock:
            clock.train_at_server(sum(clock.devices[name].windows for name in self.link.clients.values()))
        return RoundOutcome(*losses, clients=len(self.link.clients))

    def finish(self) -> Arrays:
        return self._fit.model.load_weights(self._fit.best.weights).weights()

    def snapshot(self) -> Snapshot:
        return self._fit.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        # Readings are never checkpointed: they are fetched again.
        self._started = True
        self._fit.restore(snapshot)

    @cached_property
    def _fit(self) -> Fit:
        """Fetched within the first round, whose bytes and seconds then include the upload."""
        shape, periods = self.task.shape, {}
        for reply in self.link.ask(UPLOAD, TaskRequest(task=self.task)).values():
            for name in reply.sites:
                periods[name] = [
                    Windows(
                        **{part: reply.arrays[f"{name}/{period}/{part}"] for part in _UPLOADED},
                        window=shape.window,
                        horizon=shape.horizon,
                        ahead_width=shape.ahead_width,
                        gap=0 if self.task.layout.by_origin else shape.gap,
                    )
                    for period in ("train", "validation")
                ]
        train, validation = zip(*(periods[name] for name in sorted(periods)), strict=True)
        return new_fit(self.task.new_model(), join_windows(train), validation, self.max_rounds, threads=None)


@answers(UPLOAD)
def upload_readings(participant: Participant, request: TaskRequest) -> Readings:
    participant.require_pooling()
    _, sites = participant.take_on(request)
    arrays: Arrays = {}
    for name, site in sites.items():
        for period, windows in (("train", site.train.trimmed()), ("validation", site.validation.trimmed())):
            arrays |= {f"{name}/{period}/{part}": getattr(windows, part) for part in _UPLOADED}
    return Readings(arrays=arrays, sites=list(sites))
