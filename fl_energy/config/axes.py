"""The keys that a grid varies, with their values."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from fl_energy.config.values import Text

_ELSEWHERE = {"seed": "give --seeds", "seeds": "give --seeds", "methods": "give --methods"}
_ELSEWHERE |= dict.fromkeys(("name", "out", "runtime", "cluster", "tracking", "plugins", "grid"), "all cells share it")


def _checked(axes: dict[str, list[Any]]) -> dict[str, list[Any]]:
    for key, values in axes.items():
        if cure := _ELSEWHERE.get(key if key.startswith("methods.") else key.partition(".")[0]):
            raise ValueError(f"a grid cannot vary {key}; {cure}")
        if twice := [value for place, value in enumerate(values) if value in values[:place]]:
            raise ValueError(f"{key} has the value {twice[0]} twice; keep one")
        if inner := [other for other in axes if other.startswith(f"{key}.")]:
            raise ValueError(f"{key} and {inner[0]} would set the same; keep one")
    return axes


def _listed(values: Any) -> Any:
    return values.tolist() if hasattr(values, "tolist") else values


Axes = Annotated[
    dict[Text, Annotated[list[Any], BeforeValidator(_listed), Field(min_length=1)]], AfterValidator(_checked)
]
