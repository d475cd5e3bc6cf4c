"""A message as it travels, read and written without the product's types."""

import json
from dataclasses import dataclass, field

from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from fl_energy.training.task import Task


@dataclass
class Wire:
    arrays: dict = field(default_factory=dict)
    numbers: dict = field(default_factory=dict)
    facts: dict = field(default_factory=dict)

    @classmethod
    def of(cls, message):
        config, records = dict(message.content["config"]), message.content
        facts = json.loads(config.pop("facts")) | config
        return cls(
            {name: one.numpy() for name, one in records["arrays"].items()}, dict(records.get("metrics", {})), facts
        )

    @property
    def task(self):
        return Task.model_validate(self.facts["task"])

    def to_records(self):
        facts = json.dumps(self.facts, default=lambda section: section.model_dump(mode="json", exclude_defaults=True))
        arrays = ArrayRecord({name: Array(one) for name, one in sorted(self.arrays.items())})
        return RecordDict(
            {"arrays": arrays, "metrics": MetricRecord(self.numbers), "config": ConfigRecord({"facts": facts})}
        )
