"""The round loop. Flower's own always starts at round 1; this one goes on from a checkpoint."""

import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fl_energy.federation.schemes.finetune import take_over_rounds
from fl_energy.federation.schemes.scheme import Scheme
from fl_energy.journal import Journal, writing_to
from fl_energy.runs.observer import SIMULATED, RoundRecord
from fl_energy.storage import Snapshot, make_durable


class RoundLoop:
    def __init__(self, scheme: Scheme, checkpoint: Path, same_rounds: Path | None = None) -> None:
        """`same_rounds` is the checkpoint of a method that has played this one's rounds of FedAvg, if it got so far."""
        self._scheme = scheme
        self._checkpoint = checkpoint
        self.history: list[RoundRecord] = []
        # How many of the rounds that method played.
        self.taken_over = 0
        if checkpoint.exists():
            if (own := Snapshot.load(checkpoint)).facts.get("resumable", True):
                scheme.restore(own)
                self.taken_over = own.facts.get("taken_over", 0)
                self._recall(own, len(own.facts["history"]))
                scheme.link.tally.holdings.by_client = own.facts.get("held", {})
        # An unfinished one may have released a noisy round that its checkpoint lacks.
        elif same_rounds and same_rounds.exists() and (other := Snapshot.load(same_rounds)).facts.get("finished"):
            self.taken_over = take_over_rounds(scheme, other, len(other.facts["history"]))
            self._recall(other, self.taken_over)
        scheme.link.tally.bytes_up = sum(record.bytes_up for record in self.history)
        scheme.link.tally.bytes_down = sum(record.bytes_down for record in self.history)

    def _recall(self, snapshot: Snapshot, rounds: int) -> None:
        self.history = [RoundRecord(**record) for record in snapshot.facts["history"][:rounds]]
        tally = self._scheme.link.tally
        tally.missed, tally.void = snapshot.facts["missed"], snapshot.facts.get("void", [])
        if tally.clock:
            tally.clock.now = snapshot.facts.get("now", 0.0)

    @property
    def finished(self) -> bool:
        return len(self.history) >= self._scheme.max_rounds or self._scheme.stopped_early

    def play(self) -> Iterator[RoundRecord]:
        scheme, tally = self._scheme, self._scheme.link.tally
        while not self.finished:
            number, started = len(self.history) + 1, time.perf_counter()
            tally.round, bytes_up, bytes_down = number, tally.bytes_up, tally.bytes_down
            began = tally.clock.now if tally.clock else 0.0
            with writing_to(journal := Journal()):
                outcome = scheme.play_round(number)
            if tally.clock:
                journal.add({SIMULATED: tally.clock.now - began})
            if scheme.task.method.privacy.on and "epsilon" in (details := scheme.details()):
                journal.add({"epsilon": details["epsilon"]})
            record = RoundRecord(
                round=number,
                **asdict(outcome),
                seconds=time.perf_counter() - started,
                bytes_up=tally.bytes_up - bytes_up,
                bytes_down=tally.bytes_down - bytes_down,
                logged=journal.means(),
            )
            self.history.append(record)
            state = scheme.snapshot()
            played: dict[str, Any] = {"history": [vars(past) for past in self.history], "missed": tally.missed}
            played |= {"taken_over": self.taken_over, "finished": self.finished, "held": tally.holdings.by_client}
            played |= {"void": tally.void} | ({"now": tally.clock.now} if tally.clock else {})
            (state | Snapshot(facts=played | {"resumable": scheme.resumable})).save(self._checkpoint)
            # A noisy model leaves the server only after this, so a round that is played again was never seen.
            if scheme.task.method.privacy.on:
                make_durable(self._checkpoint)
            yield record
