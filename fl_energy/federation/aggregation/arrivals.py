"""Clients that each train at their own pace, and are sent the newest weights whenever they are done."""

import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np
from flwr.app import Message

from fl_energy.errors import DivergedError, RunError
from fl_energy.federation.aggregation.faults import has_luck, is_usable
from fl_energy.federation.protocol.link import LATE, Link
from fl_energy.federation.protocol.messages import payload_bytes
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.task import Task

_SECONDS_BETWEEN_LOOKS, _SECONDS_AFTER_A_FAILURE = 0.002, 1.0
# Times the clients: after so many failures in a row, none will come.
_FAILURES_ALLOWED = 50


@dataclass(frozen=True)
class Dispatch:
    client: str
    # The round in which it was sent, and how many times this client has been asked.
    round: int
    turn: int
    # By the clock at hand: when it was sent, or when its reply is due.
    time: float


@dataclass(frozen=True)
class Arrival:
    dispatch: Dispatch
    start: Arrays
    reply: Message


class Arrivals(ABC):
    def __init__(
        self, link: Link, task: Task, at_once: int, request: Callable[[Dispatch, int, Arrays], Message]
    ) -> None:
        self._link, self._task, self._at_once, self._request = link, task, at_once, request
        self._nodes = {name: node for node, name in link.clients.items()}
        self._turns = Counter[str]()
        # By client.
        self._training: dict[str, Dispatch] = {}
        # By round: the weights that some client is still training from.
        self._starts: dict[int, Arrays] = {}

    @abstractmethod
    def take(self, count: int, number: int, shared: Arrays) -> list[Arrival]:
        """The next updates that are fit to use. Clients that are free get `shared`, the weights of this round."""

    def snapshot(self) -> Snapshot:
        return Snapshot(facts={"turns": self._turns})

    def restore(self, snapshot: Snapshot) -> None:
        self._turns = Counter(snapshot.facts["turns"])

    def _to_start(self, number: int, shared: Arrays, resting: set[str]) -> list[tuple[str, int]]:
        """Free clients, drawn at random, each with its turn."""
        in_use = {one.round for one in self._training.values()}
        self._starts = {at: one for at, one in self._starts.items() if at in in_use} | {number: shared}
        free = [name for name, node in self._nodes.items() if name not in self._training and name not in resting]
        if not (free and (room := self._at_once - len(self._training))):
            return []
        lots = np.random.default_rng(derive_seed(self._task.seed, "free", self._turns.total())).permutation(len(free))
        self._turns.update(chosen := [free[at] for at in sorted(lots[:room])])
        return [(name, self._turns[name]) for name in chosen]

    def _message(self, dispatch: Dispatch, start: Arrays) -> Message:
        return self._request(dispatch, self._nodes[dispatch.client], start)

    def _drops_out(self, dispatch: Dispatch) -> bool:
        if drops := has_luck(self._task, "dropout", dispatch.client, dispatch.turn, self._task.method.faults.dropouts):
            self._link.note_missing(self._nodes[dispatch.client], "dropped out")
        return drops

    def _require_hope(self, failures: int) -> None:
        if failures > _FAILURES_ALLOWED * len(self._nodes):
            reasons = {reason for reasons in self._link.tally.missed.values() for reason in reasons}
            raise DivergedError(f"{failures} updates in a row were of no use: {', '.join(sorted(reasons))}.")


class SimulatedArrivals(Arrivals):
    """In the order of the clock. A client trains only when its update is due, so a checkpoint need hold none."""

    def __init__(
        self, link: Link, task: Task, at_once: int, request: Callable[[Dispatch, int, Arrays], Message]
    ) -> None:
        super().__init__(link, task, at_once, request)
        assert link.tally.clock is not None
        self._clock = link.tally.clock
        # The bytes of the latest request and reply, by which the next ones are timed.
        self._sizes: list[int] = []
        self._late: set[str] = set()

    def take(self, count: int, number: int, shared: Arrays) -> list[Arrival]:
        arrived, failures = list[Arrival](), 0
        while len(arrived) < count:
            due = []
            for _ in range(count - len(arrived)):
                self._start_the_free(number, shared)
                first = min(self._training.values(), key=lambda one: (one.time, one.round, one.turn, one.client))
                self._clock.now, failures = self._training.pop(first.client).time, failures + 1
                if first.client in self._late:
                    self._link.note_missing(self._nodes[first.client], LATE)
                elif not self._drops_out(first):
                    due.append((first, self._starts[first.round]))
            arrived += (usable := self._trained(due))
            self._require_hope(failures := 0 if usable else failures)
        return arrived

    def snapshot(self) -> Snapshot:
        facts = {
            "training": list(map(astuple, self._training.values())),
            "sizes": self._sizes,
            "late": sorted(self._late),
        }
        return super().snapshot() | Snapshot({str(at): one for at, one in self._starts.items()}, facts)

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._training = {fields[0]: Dispatch(*fields) for fields in snapshot.facts["training"]}
        self._starts = {int(at): one for at, one in snapshot.groups.items()}
        self._sizes, self._late = snapshot.facts["sizes"], {*snapshot.facts["late"]}

    def _start_the_free(self, number: int, shared: Arrays) -> None:
        method = self._task.method
        for name, turn in self._to_start(number, shared, set()):
            size = sum(self._sizes) or 2 * sum(one.nbytes for one in shared.values())
            seconds = self._clock.seconds_for(name, "train", size)
            seconds += method.faults.delay * has_luck(self._task, "straggler", name, turn, method.faults.stragglers)
            limit = method.federation.deadline or seconds
            self._late = self._late | {name} if seconds > limit else self._late - {name}
            self._training[name] = Dispatch(name, number, turn, self._clock.now + min(seconds, limit))

    def _trained(self, due: list[tuple[Dispatch, Arrays]]) -> list[Arrival]:
        """Together, but for a quick client that is due twice."""
        arrived = []
        while due:
            batch = {one.client: (one, start) for one, start in reversed(due)}
            due = [pair for pair in due if pair[0] is not batch[pair[0].client][0]]
            messages = [self._message(*pair) for pair in batch.values()]
            for reply in self._link.exchange(messages, optional=True, timed=False):
                dispatch, start = batch[self._link.clients[reply.metadata.src_node_id]]
                self._sizes = [payload_bytes(messages[0]), payload_bytes(reply)]
                if is_usable(self._link, self._task, reply, start, dispatch.turn):
                    arrived.append(Arrival(dispatch, start, reply))
        return arrived


class RealArrivals(Arrivals):
    """In the order in which they come. A resumed run asks again for those that were under way."""

    def __init__(
        self, link: Link, task: Task, at_once: int, request: Callable[[Dispatch, int, Arrays], Message]
    ) -> None:
        super().__init__(link, task, at_once, request)
        # By client: its message's id; and after a failure, when it is asked again.
        self._posted: dict[str, str] = {}
        self._resting: dict[str, float] = {}
        self._come: list[Message] = []

    def take(self, count: int, number: int, shared: Arrays) -> list[Arrival]:
        arrived, failures, last_heard = list[Arrival](), 0, time.monotonic()
        while len(arrived) < count:
            self._start_the_free(number, shared)
            self._come = self._come or self._link.collect(self._posted.values())
            if not self._come:
                self._give_up_on_the_late()
                time.sleep(_SECONDS_BETWEEN_LOOKS)
                continue
            reply = self._come.pop(0)
            name = self._link.clients[reply.metadata.src_node_id]
            dispatch, _ = self._training.pop(name), self._posted.pop(name)
            if not self._link.has_succeeded(reply):
                self._resting[name] = time.monotonic() + _SECONDS_AFTER_A_FAILURE
                if time.monotonic() - last_heard > self._link.wait and self._resting.keys() == self._nodes.keys():
                    raise RunError(f"No client answers. The last, {name!r}, failed: {reply.error.reason}")
                continue
            self._resting.pop(name, None)
            start, failures, last_heard = self._starts[dispatch.round], failures + 1, time.monotonic()
            if not self._drops_out(dispatch) and is_usable(self._link, self._task, reply, start, dispatch.turn):
                arrived, failures = [*arrived, Arrival(dispatch, start, reply)], 0
            self._require_hope(failures)
        return arrived

    def _start_the_free(self, number: int, shared: Arrays) -> None:
        resting = {name for name, until in self._resting.items() if until > time.monotonic()}
        for name, turn in self._to_start(number, shared, resting):
            self._training[name] = dispatch = Dispatch(name, number, turn, time.monotonic())
            self._posted[name] = self._link.post(self._message(dispatch, shared))

    def _give_up_on_the_late(self) -> None:
        deadline = self._task.method.federation.deadline
        for name in [
            name for name, one in self._training.items() if deadline and time.monotonic() > one.time + deadline
        ]:
            self._link.note_missing(self._nodes[name], LATE)
            del self._training[name], self._posted[name]
