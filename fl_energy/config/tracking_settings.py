"""The settings of where a run is followed."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, PlainSerializer, PlainValidator, WithJsonSchema

from fl_energy.config.values import Section, Text

_KINDS = ["wandb", "tensorboard", "mlflow", "csv"]


def _kind_or_logger(value: Any) -> Any:
    if (isinstance(value, str) and value in _KINDS) or hasattr(value, "log_metrics"):
        return value
    raise ValueError(f"expected {', '.join(_KINDS)}, or from Python a Lightning Logger")


def _listed(value: Any) -> Any:
    if isinstance(value, str):
        return [name.strip() for name in value.split(",")]
    return value if isinstance(value, list | tuple) else [value]


Loggers = Annotated[
    list[Annotated[Any, PlainValidator(_kind_or_logger), WithJsonSchema({"enum": _KINDS})]],
    BeforeValidator(_listed),
    # An object lasts only as long as the program that made it.
    PlainSerializer(lambda loggers: [one for one in loggers if isinstance(one, str)], when_used="json"),
]


class TrackingSettings(Section):
    loggers: Loggers | None = None
    mode: Literal["offline", "online", "disabled"] = "offline"
    project: Text = "fl-energy"
    entity: Text | None = None

    @property
    def chosen(self) -> list[Any]:
        if self.loggers is None:
            return [] if self.mode == "disabled" else ["wandb", "tensorboard"]
        return list(dict.fromkeys(self.loggers))
