"""Experiment files and overrides in, a checked Experiment or one clear message out."""

import copy
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import yaml
from pydantic import BaseModel, ValidationError

from fl_energy.config.axes import Axes
from fl_energy.config.experiment import Experiment, SectionT
from fl_energy.config.values import Section, as_list
from fl_energy.errors import InputError, suggestion

ExperimentSource = Experiment | Mapping[str, Any] | str | Path

# Keys whose default is not how it was done without them.
_LEGACY_DEFAULTS: dict[str, Any] = {
    "data.format.stated_zone": "heading",
    "data.weather_format.stated_zone": "heading",
    "split.by": "site",
    "split.same_rows": False,
    "split.selection": "mean-over-leads",
    "climatology": False,
    "features.weather": False,
    "features.history": False,
    "features.site": False,
    "data.partitions": False,
    "features.level": False,
    "features.day_of": "stamp",
    "models.lightgbm.knots": None,
    "models.catboost.knots": None,
    "clustering.searches": 1,
    "one_shot.variants": 0,
    "training.windows": None,
    "federation.keep": "best",
}


def load_experiment(source: ExperimentSource, overrides: Mapping[str, Any] | None = None) -> Experiment:
    """Check an experiment given as a YAML file or a mapping. `overrides` maps dotted keys to values."""
    if isinstance(source, Experiment):
        source = source._as_given or source.model_dump()
    if isinstance(source, Mapping):
        return _experiment(source, overrides or {})
    if not isinstance(source, str | Path):
        raise InputError(f"An experiment cannot be a {type(source).__name__}. Give a YAML file, or a mapping of keys.")
    path = Path(source).expanduser()
    return _experiment(with_paths_from(path.parent, read_yaml(path)), overrides or {}, f"{source}: ")


def _experiment(content: Mapping[str, Any], overrides: Mapping[str, Any], place: str = "") -> Experiment:
    content = _with_overrides(content, overrides)
    if not content.get("grid"):
        return checked(Experiment, content | {"grid": {}}, {}, place)
    axes = checked(_Gridded, {"grid": content["grid"]}, {}, place).grid
    first = checked(Experiment, content, {key: values[0] for key, values in axes.items()}, place)
    first._as_given = content
    return first


class _Gridded(Section):
    grid: Axes


def at_point(settings: Experiment, values: Mapping[str, Any]) -> Experiment:
    """Defaults that follow other settings follow these values too."""
    return load_experiment(settings, {"grid": {}, **values})


def as_given(settings: Experiment) -> dict[str, Any]:
    """Of a grid: only the keys that the user gave."""
    return _copied(settings._as_given or {})


def checked(
    schema: type[SectionT], content: Mapping[str, Any], overrides: Mapping[str, Any], place: str = ""
) -> SectionT:
    try:
        return schema.model_validate(_with_overrides(content, overrides))
    except ValidationError as error:
        raise InputError(place + _explain(error, schema)) from None


def _with_overrides(content: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    changed = _copied(dict(content))
    for key, value in overrides.items():
        _assign(changed, key, _copied(value))
    return changed


def _copied(content: Any) -> Any:
    """Only the containers: a logger must stay the user's own object."""
    if isinstance(content, dict):
        return {key: _copied(value) for key, value in content.items()}
    return list(map(_copied, content)) if isinstance(content, list) else content


def with_paths_from(folder: Path, experiment: Mapping[str, Any]) -> dict[str, Any]:
    """A file names its data, its plug-ins, its pretrained model, its hub and its prices relative to itself."""

    def placed(path: Any) -> Any:
        return folder / Path(path).expanduser() if isinstance(path, str) else path

    content, data, plugins = dict(experiment), experiment.get("data"), as_list(experiment.get("plugins"))
    if isinstance(data, dict):
        content["data"] = data | {key: placed(data[key]) for key in ("path", "weather") if key in data}
    if isinstance(pretrained := experiment.get("pretrained"), dict):
        # A model's name is a folder only if there is one.
        folders = [key for key, name in pretrained.items() if isinstance(name, str) and os.path.isdir(placed(name))]  # noqa: PTH112
        content["pretrained"] = pretrained | {
            key: str(placed(name)) for key, name in pretrained.items() if key in folders or (key == "cache" and name)
        }
    if isinstance(cluster := experiment.get("cluster"), dict) and "hub" in cluster:
        content["cluster"] = cluster | {"hub": placed(cluster["hub"])}
    if isinstance(prices := experiment.get("prices"), dict) and "file" in prices:
        content["prices"] = prices | {"file": placed(prices["file"])}
    if isinstance(grid := experiment.get("grid"), dict):
        varied = [key for key in ("data.path", "data.weather") if isinstance(grid.get(key), list)]
        content["grid"] = grid | {key: list(map(placed, grid[key])) for key in varied}
    if isinstance(plugins, list):
        content["plugins"] = list(map(placed, plugins))
    return content


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split `key.path=value`. The value is read as YAML, so that numbers and lists work."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text!r}: expected key.path=value, such as federation.rounds=10.")
    try:
        return key.strip(), yaml.load(value, _StrictLoader)
    except (yaml.YAMLError, ValueError):
        return key.strip(), value


def parse_axis(text: str) -> tuple[str, list[Any]]:
    """Split `key.path=1,2`. The values are read as a YAML list, so that one may be a list itself."""
    key, equals, values = text.partition("=")
    if equals and key.strip() and values.strip():
        with suppress(yaml.YAMLError, ValueError):
            return key.strip(), yaml.load(f"[{values}]", _StrictLoader)
    raise InputError(f"--grid {text!r}: expected key.path=value,value, such as federation.local_epochs=1,2.")


class _StrictLoader(yaml.SafeLoader):
    """Refuses a key given twice, where YAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def whole_number_or_time(self, node: yaml.ScalarNode) -> int | str:
        """YAML would read 10:00 in base 60, as 600."""
        return str(node.value) if ":" in node.value else self.construct_yaml_int(node)


# YAML 1.1 would leave 1e-3 a text, which a table could not sort or draw.
_StrictLoader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"^\d(?:\.\d+)?[eE]-\d{1,2}$"), "0123456789")
_StrictLoader.add_constructor("tag:yaml.org,2002:int", _StrictLoader.whole_number_or_time)


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        content = yaml.load(path.read_bytes(), _StrictLoader)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}. Correct the YAML.") from None
    except yaml.YAMLError:
        raise InputError(f"{path} is not text in UTF-8 or UTF-16. Save it as UTF-8.") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}. Correct that date.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no keys. Write one per line, as 'key: value'.")
    return content


def _assign(content: dict[str, Any], dotted_key: str, value: Any) -> None:
    # The keys of a grid have dots of their own.
    *parents, last = dotted_key.split(".", 1 if dotted_key.startswith("grid.") else -1)
    node: Any = content
    for part in parents:
        slot = _slot(node, part, dotted_key)
        child = node[slot] if isinstance(node, list) else node.get(slot)
        if child is None and slot == "methods":
            raise InputError(f"Cannot set {dotted_key}: no methods are listed. Give --methods too.")
        if child is None:
            child = {}
        elif isinstance(child, str) and node is content.get("methods"):
            child = {"method": child}
        # A copy, because YAML anchors let several keys share one mapping.
        node[slot] = copy.copy(child)
        node = node[slot]
    node[_slot(node, last, dotted_key)] = value


def _slot(node: Any, part: str, dotted_key: str) -> Any:
    if isinstance(node, dict):
        return part
    if isinstance(node, list) and part.isdecimal() and int(part) < len(node):
        return int(part)
    raise InputError(f"Cannot set {dotted_key}: there is no {part!r} there. Check the key.")


def _explain(error: ValidationError, schema: type[BaseModel]) -> str:
    problems = []
    for problem in error.errors():
        key = ".".join(str(part) for part in problem["loc"])
        reason = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            hint = suggestion(str(problem["loc"][-1]), _keys_at(schema, problem["loc"][:-1]))
            problems.append(f"Unknown key {key!r}. {hint}")
        elif problem["type"] == "model_type":
            problems.append(f"{key} is {problem['input']!r}: expected keys under it.")
        elif problem["type"] == "missing":
            problems.append(f"{key} is missing. Add it.")
        elif key:
            problems.append(f"{key} is {problem['input']!r}: {reason[0].lower()}{reason[1:]}.")
        else:
            problems.append(f"{reason[0].upper()}{reason[1:]}.")
    return " ".join(problems)


def _keys_at(section: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    for part in location:
        # Other parts are list positions, or names that the user chose.
        if part in section.model_fields and isinstance(part, str):
            section = next(_sections_in(section.model_fields[part].annotation), section)
    return list(section.model_fields)


def _sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _sections_in(inner)


def keys_lacking(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Stored settings have every key of their day. For each that came later: the value that changes nothing."""

    def lacks(node: Any, key: str) -> bool:
        first, _, rest = key.partition(".")
        return isinstance(node, Mapping) and (lacks(node.get(first), rest) if rest else first not in node)

    return {key: value for key, value in _LEGACY_DEFAULTS.items() if lacks(stored, key)}


def as_stored(stored: dict[str, Any], schema: type[BaseModel] = Experiment) -> dict[str, Any]:
    """`schema` is that of the experiment, or of the part of it that was stored."""
    settings = dict(stored)
    for key, value in keys_lacking(stored).items():
        if key.partition(".")[0] in schema.model_fields:
            _assign(settings, key, value)
    return settings


def going_on_from(stored: Mapping[str, Any], given: Experiment) -> Experiment:
    """The settings that a user gives again for a stored run or study, as they were meant when it began."""
    lacking = keys_lacking(stored)
    if given.discreet is None and stored.get("discreet") is False and "split.selection" in lacking:
        lacking["discreet"] = False
    return load_experiment(given, lacking) if lacking else given
