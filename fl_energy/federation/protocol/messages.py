"""What travels between server and clients: arrays, numbers and JSON, in Flower's records."""

import json
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, Self, cast

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict

from fl_energy.config.data_settings import Preparation
from fl_energy.config.registry import MODELS, Registered
from fl_energy.config.values import Section
from fl_energy.errors import DivergedError, InputError
from fl_energy.storage import Arrays
from fl_energy.training.task import Task

# The survey's first question and its answer name it, except in version 1.
# Raise it when a message changes, or the default of a setting: defaults do not travel.
PROTOCOL = 3

# Error codes of our own, clear of Flower's.
ERROR_CODES: dict[type, int] = {InputError: 100, DivergedError: 101}
UNEXPECTED_ERROR = 102
# Flower's own codes: for a message and a reply that are gone, a node that is offline, and a ClientApp that died.
MESSAGE_GONE, REPLY_GONE, UNREACHABLE, CRASHED = 3, 4, 5, 8
# The key by which Flower's strategies weigh an update.
WEIGHT = "num-examples"


@lru_cache(maxsize=4)
def _parse_task(text: str, model: Registered | None) -> Task:
    """A task keeps its network, which is stale once the model's name stands for another class."""
    return Task.model_validate_json(text)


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
        return _parse_task(json.dumps(self.facts["task"]), MODELS.entries.get(self.facts["task"]["method"]["model"]))

    @cached_property
    def preparation(self) -> Preparation:
        return self.task.preparation if "task" in self.facts else Preparation.model_validate(self.facts["preparation"])

    def to_records(self) -> RecordDict:
        return RecordDict(
            {
                "arrays": to_array_record(self.arrays),
                "metrics": MetricRecord(dict(self.numbers)),
                "config": to_config_record(self.facts),
            }
        )


def protocol_of(facts: dict[str, Any]) -> object:
    return facts.get("protocol", 1)


def protocol_mismatch(node_id: int, of_node: object, of_server: object) -> str:
    return (
        f"Node {node_id} speaks version {of_node} of fl_energy's protocol, and the server version {of_server}. "
        "Install the same fl_energy on both."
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
