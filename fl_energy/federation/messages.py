"""What travels between server and clients: arrays, numbers and JSON, in Flower's records."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, Self, cast

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict

from fl_energy.config import Method, Preparation
from fl_energy.config_loading import checked
from fl_energy.config_types import Section
from fl_energy.data.layout import Layout
from fl_energy.errors import DivergedError, InputError
from fl_energy.models import MODELS, build_model
from fl_energy.models.base import Forecaster, InputShape
from fl_energy.models.network import Network
from fl_energy.storage import Arrays

# Error codes of our own, clear of Flower's.
ERROR_CODES: dict[type[InputError], int] = {InputError: 100, DivergedError: 101}
UNEXPECTED_ERROR = 102
# Flower's own code for a node that has gone offline.
UNREACHABLE = 5


class Task(Section):
    """All that a client needs to work on a method. Every message repeats it, so any process can answer."""

    preparation: Preparation
    layout: Layout
    method: Method
    seed: int

    def new_model(self) -> Forecaster:
        return build_model(self.method, InputShape.of(self.preparation, self.layout), self.seed)

    def scratch_model(self) -> Forecaster:
        """A network is built once and shared, which is also what lets sites train as a stack."""
        return self.network if issubclass(MODELS[self.method.model], Network) else self.new_model()

    @cached_property
    def network(self) -> Network:
        """Scratch space: load weights before every use."""
        return cast(Network, self.new_model())

    def changed(self, settings: Mapping[str, Any]) -> "Task":
        """With other values for dotted keys of the method."""
        return checked(Task, self.model_dump(), {f"method.{key}": value for key, value in settings.items()})


_parse_task = lru_cache(maxsize=4)(Task.model_validate_json)


@dataclass(frozen=True)
class Content:
    """A message's content. Flower's strategies read `arrays` and `numbers`; `facts` holds any JSON."""

    arrays: Arrays = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, message: Message) -> Self:
        records = message.content
        config = dict(records.config_records["config"])
        facts = json.loads(cast(str, config.pop("facts")))
        numbers = cast(dict[str, float], dict(records.metric_records.get("metrics", {})))
        return cls(from_array_record(records.array_records["arrays"]), numbers, facts | config)

    @cached_property
    def task(self) -> Task:
        return _parse_task(json.dumps(self.facts["task"]))

    def to_records(self) -> RecordDict:
        return RecordDict(
            {
                "arrays": to_array_record(self.arrays),
                "metrics": MetricRecord(dict(self.numbers)),
                "config": to_config_record(self.facts),
            }
        )


def to_config_record(facts: dict[str, Any]) -> ConfigRecord:
    return ConfigRecord({"facts": json.dumps(facts, separators=(",", ":"), default=_as_json)})


def _as_json(section: Section) -> dict[str, Any]:
    # Server and clients run the same code, so defaults need not travel.
    return section.model_dump(mode="json", exclude_defaults=True)


def to_array_record(arrays: Arrays) -> ArrayRecord:
    # Sorted, because some of Flower's strategies pair arrays by position.
    return ArrayRecord({name: Array(arrays[name]) for name in sorted(arrays)})


def from_array_record(record: ArrayRecord) -> Arrays:
    return {name: array.numpy() for name, array in record.items()}


def payload_bytes(message: Message) -> int:
    """The content's size by Flower's own count, without transport framing."""
    return sum(record.count_bytes() for record in message.content.values()) if message.has_content() else 0
