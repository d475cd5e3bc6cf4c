"""What travels between server and clients: typed messages, in Flower's records."""

import json
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Annotated, Any, Generic, Self, TypeVar, cast

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from pydantic import BaseModel, BeforeValidator, ConfigDict, Json, NonNegativeInt, SkipValidation

from fl_energy.config.data_settings import Preparation
from fl_energy.config.experiment import Method
from fl_energy.config.registry import ALGORITHMS, MODELS
from fl_energy.config.schemes import Sends
from fl_energy.config.values import Section
from fl_energy.data.features.layout import PretrainedModel
from fl_energy.errors import DivergedError, InputError, NotHeldError, Refusal
from fl_energy.evaluation.disclosure import significant
from fl_energy.federation.protocol.records import from_array_record, record_in, to_array_record
from fl_energy.journal import Journal
from fl_energy.storage import Arrays
from fl_energy.training.task import Task

# The survey's first question and its answer name it, except in version 1.
# Raise it when a message changes, or the default of a setting: defaults do not travel.
PROTOCOL = 8

# Error codes of our own, clear of Flower's.
ERROR_CODES: dict[type, int] = {InputError: 100, DivergedError: 101, NotHeldError: 103}
UNEXPECTED_ERROR = 102
# Flower's own codes: for a message and a reply that are gone, a node that is offline, and a ClientApp that died.
MESSAGE_GONE, REPLY_GONE, UNREACHABLE, CRASHED = 3, 4, 5, 8
# The key by which Flower's strategies weigh an update.
WEIGHT = "num-examples"
# Far above any loss, and within the range of a secure sum of a million clients.
_COVER = 2.0**18
_LOGGED = "logged"


class Facts(BaseModel):
    model_config = ConfigDict(
        extra="forbid", arbitrary_types_allowed=True, validate_by_name=True, ser_json_inf_nan="constants"
    )


class Content(Facts):
    """A message. Flower's strategies read `arrays` and `numbers`; the fields of a subclass travel as JSON."""

    arrays: SkipValidation[Arrays] = {}
    numbers: SkipValidation[dict[str, float]] = {}

    @classmethod
    def of(cls, message: Message) -> Self:
        numbers = cast(dict[str, float], dict(record_in(message, "metrics", MetricRecord, optional=True)))
        arrays = from_array_record(record_in(message, "arrays", ArrayRecord))
        return cls(arrays=arrays, numbers=numbers, **facts_of(message))

    def to_records(self) -> RecordDict:
        facts = {
            field.serialization_alias or name: getattr(self, name)
            for name, field in type(self).model_fields.items()
            if name not in Content.model_fields and getattr(self, name) is not field.default
        }
        config = ConfigRecord({"facts": json.dumps(facts, separators=(",", ":"), default=_as_json)})
        return RecordDict(
            {"arrays": to_array_record(self.arrays), "metrics": MetricRecord({**self.numbers}), "config": config}
        )

    def coarse(self) -> Self:
        """With any losses rounded, as a site's policy may demand."""
        return self


def _as_json(part: BaseModel | datetime) -> dict[str, Any] | str:
    if isinstance(part, datetime):
        return part.isoformat()
    # Server and clients run the same code, so the defaults of settings need not travel.
    return part.model_dump(mode="json", exclude_defaults=isinstance(part, Section))


def facts_of(message: Message) -> dict[str, Any]:
    """Unchecked. A strategy or a secure sum adds its own beside ours."""
    config = dict(record_in(message, "config", ConfigRecord))
    return dict(json.loads(cast(str, config.pop("facts"))) | config)


def with_logged(records: RecordDict, journal: Journal | None) -> RecordDict:
    if journal and (means := journal.means()):
        records[_LOGGED] = ConfigRecord({**means})
    return records


def take_logged(reply: Message) -> dict[str, float]:
    """Out of the reply, as Flower's strategies expect no further record."""
    logged = reply.content.pop(_LOGGED, None)
    return {name: one for name, one in (logged or {}).items() if isinstance(one, float)}


@lru_cache(maxsize=8)
def _parsed(kind: type[BaseModel], text: str, _plugins: object) -> BaseModel:
    """A task keeps its network, which is stale once a plug-in's name stands for another class."""
    return kind.model_validate_json(text)


def _parsed_once(kind: type[BaseModel]) -> BeforeValidator:
    def parse(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        method = value.get("method", {})
        plugins = MODELS.entries.get(method.get("model")), ALGORITHMS.entries.get(method.get("scheme"))
        return _parsed(kind, json.dumps(value), plugins)

    return BeforeValidator(parse)


class MaskKeys(Facts):
    id: str
    # Of the client's circle, as far as they have dealt. A series needs them once.
    keys: list[str | None] = []
    # In a series: the sum's number from 1, and what is summed by whom.
    number: NonNegativeInt = 0
    turn: tuple[str, str] | None = None


class Request(Content):
    # Where the reply is to be a term of this secure sum.
    sum: Json[MaskKeys] | None = None

    def pretrained_model(self) -> PretrainedModel | None:
        """The one that answering may load. A site on its own machine holds it against its policy."""
        return None


class Seeds(Facts):
    """Of a run that is one seed among several: the id of them all, and how many are still to begin."""

    id: str
    later: NonNegativeInt


class SiteRequest(Request):
    preparation: Annotated[Preparation, _parsed_once(Preparation)]
    # Of the first request that a client gets.
    protocol: int | None = None
    # Those to come, which a site with a policy may refuse at once.
    methods: list[Method] = []
    seeds: Seeds | None = None

    def prepared_by(self, preparation: Preparation) -> Self:
        return self.model_copy(update={"preparation": preparation})


class TaskRequest(Request):
    task: Annotated[Task, _parsed_once(Task)]

    @property
    def preparation(self) -> Preparation:
        return self.task.preparation

    def prepared_by(self, preparation: Preparation) -> Self:
        return self.model_copy(update={"task": self.task.but(preparation=preparation)})

    def pretrained_model(self) -> PretrainedModel | None:
        return self.task.layout.pretrained_model

    def model_post_init(self, _: Any) -> None:
        """A client builds the model's constants itself."""
        if constants := {*self.task.constants}:
            self.arrays = {name: one for name, one in self.arrays.items() if name not in constants}


class Summable(Content):
    """A reply that can be a term of a secure sum. No other leaves a client that must mask it."""

    def as_term(self, request: Any) -> np.ndarray:
        return self.arrays["term"]


class Weighted(Summable):
    """Numbers of which the server needs only the mean over clients. NaN is one that is withheld."""

    values: list[float]
    weight: float

    def as_term(self, request: Any) -> np.ndarray:
        """A number that is withheld hides its whole sum, which would otherwise be that of fewer clients."""
        blank, cover = np.isnan(self.values), np.random.default_rng().uniform(-_COVER, _COVER, len(self.values))
        return np.concatenate([np.where(blank, cover, np.multiply(self.weight, self.values)), blank, [self.weight]])


class Losses(Weighted):
    """The validation loss, after the training loss if there is one."""

    @property
    def on_validation(self) -> float:
        return self.values[:2][-1]

    def coarse(self) -> Self:
        return self.model_copy(update={"values": [significant(one, 2) for one in self.values]})


RequestT = TypeVar("RequestT", bound=SiteRequest | TaskRequest)
ReplyT = TypeVar("ReplyT", bound=Content)


@dataclass(frozen=True)
class MessageType(Generic[RequestT, ReplyT]):
    name: str
    request: type[RequestT]
    reply: type[ReplyT]
    sends: Sends


def protocol_of(message: Message) -> object:
    return facts_of(message).get("protocol", 1)


def require_protocol(node_id: int, of_node: object, of_server: object) -> None:
    if of_node != of_server:
        raise Refusal(
            f"Node {node_id} speaks version {of_node} of fl_energy's protocol, and the server version {of_server}. "
            "Install the same fl_energy on both."
        )


def preparation_of(message: Message) -> Preparation:
    """Every request has one."""
    facts = facts_of(message)
    return Preparation.model_validate(facts.get("task", facts)["preparation"])


def payload_bytes(message: Message) -> int:
    """The content's size by Flower's own count, without transport framing."""
    return sum(record.count_bytes() for record in message.content.values()) if message.has_content() else 0
