"""The state of code that is not ours, an optimiser's or a strategy's, as arrays and JSON. Loading it runs no code."""

import logging
import random
from collections import OrderedDict, deque
from enum import Enum
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord

from fl_energy.storage import Arrays, Snapshot

_SEQUENCES = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_MAPPINGS: dict[str, Any] = {
    kind.__name__: kind for kind in (dict, OrderedDict, ArrayRecord, MetricRecord, ConfigRecord)
}
_CODE = (FunctionType, BuiltinFunctionType, MethodType, ModuleType, type, logging.Logger)
_DEEPEST = 24


class UnstorableError(Exception):
    """Its text is the path to the value, and its type."""


def stored(value: Any, fresh: Any = None) -> Snapshot:
    """`fresh` is the same thing as it was first built. An object can only be restored into its twin there."""
    arrays: Arrays = {}
    tree = _packed(value, fresh, arrays, ())
    return Snapshot({"arrays": arrays}, {"tree": tree})


def restored(snapshot: Snapshot, fresh: Any = None) -> Any:
    """Objects within `fresh` are changed in place."""
    return _unpacked(snapshot.facts["tree"], fresh, snapshot.groups.get("arrays", {}))


def _packed(value: Any, fresh: Any, arrays: Arrays, path: tuple[str, ...]) -> Any:
    kind = type(value)
    has_twin = type(fresh) is kind

    def inner(part: Any, key: Any = None, step: str = "") -> Any:
        return _packed(part, _part_of(fresh, key), arrays, (*path, step))

    if value is None or kind in (bool, int, float, str):
        return value
    if len(path) < _DEEPEST:
        if (array := _as_array(value)) is not None:
            arrays[str(len(arrays))] = array
            return ["scalar" if isinstance(value, np.generic) else kind.__name__, str(len(arrays) - 1)]
        if kind in _SEQUENCES.values():
            return [kind.__name__, [inner(part, place) for place, part in enumerate(value)]]
        if kind is deque:
            return ["deque", inner((list(value), value.maxlen))]
        if kind in _MAPPINGS.values() or (has_twin and isinstance(value, dict)):
            items = [[inner(key), inner(part, key)] for key, part in value.items()]
            return [kind.__name__ if kind in _MAPPINGS.values() else "refilled", items]
        if has_twin and kind is np.random.Generator:
            return ["Generator", inner(value.bit_generator.state)]
        if has_twin and kind is random.Random:
            return ["Random", inner(value.getstate())]
        if has_twin and isinstance(value, _CODE):
            return ["unchanged", None]
        if has_twin and hasattr(value, "__dict__") and not isinstance(value, torch.optim.Optimizer | Enum):
            return ["object", {name: inner(part, name, name) for name, part in vars(value).items()}]
        if has_twin and (value == fresh) is True:
            return ["unchanged", None]
    raise UnstorableError(f"{'.'.join(filter(None, path[:4])) or 'its state'}, a {kind.__name__}")


def _unpacked(tree: Any, fresh: Any, arrays: Arrays) -> Any:
    if not isinstance(tree, list):
        return tree
    kind, content = tree

    def inner(part: Any, key: Any = None) -> Any:
        return _unpacked(part, _part_of(fresh, key), arrays)

    if kind in _FROM_ARRAY:
        return _FROM_ARRAY[kind](arrays[content].copy())
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](inner(part, place) for place, part in enumerate(content))
    if kind == "deque":
        return deque(*inner(content))
    if kind in _MAPPINGS or kind == "refilled":
        items = {inner(key): inner(part, inner(key)) for key, part in content}
        if kind in _MAPPINGS:
            return _MAPPINGS[kind](items)
        fresh.clear()
        dict.update(fresh, items)
    elif kind == "Generator":
        fresh.bit_generator.state = inner(content)
    elif kind == "Random":
        fresh.setstate(inner(content))
    elif kind == "object":
        vars(fresh).update({name: inner(part, name) for name, part in content.items()})
    return fresh


_FROM_ARRAY: dict[str, Any] = {
    "ndarray": np.asarray,
    "scalar": lambda array: array[()],
    "Tensor": torch.from_numpy,
    "Array": Array,
}


def _as_array(value: Any) -> np.ndarray | None:
    if type(value) is torch.Tensor and not value.is_sparse:
        value = value.detach().cpu().numpy()
    elif type(value) is Array:
        value = value.numpy()
    plain = type(value) is np.ndarray or isinstance(value, np.generic)
    return np.array(value) if plain and value.dtype.kind in "biuf" else None


def _part_of(whole: Any, key: Any) -> Any:
    if key is None:
        return None
    if isinstance(whole, list | tuple):
        return whole[key] if isinstance(key, int) and key < len(whole) else None
    return (whole if isinstance(whole, dict) else getattr(whole, "__dict__", {})).get(key)
