"""Work that a fleet's sites share, done once. Most have the same stamps, and many the same weather."""

import hashlib
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

_RESULTS_KEPT = 16
# Results for more are not worth their memory.
_MOST_BYTES = 2**22


def memoised(function: Callable[P, T]) -> Callable[P, T]:
    """As `lru_cache`, but by the content of arrays and tables. Callers share a result, so its arrays are read-only."""

    @lru_cache(_RESULTS_KEPT)
    def result_of(call: _Call) -> Any:
        return _read_only(call.work.pop()())

    @wraps(function)
    def recalling(*positional: P.args, **named: P.kwargs) -> T:
        try:
            pickle.dump((positional, named), digest := _Digest(), pickle.HIGHEST_PROTOCOL)
        except _TooLargeError:
            pass
        else:
            return result_of(_Call(digest.hash.digest(), [partial(function, *positional, **named)]))
        return function(*positional, **named)

    return recalling


@dataclass(frozen=True)
class _Call:
    digest: bytes
    # Emptied when it is done, so that the arguments are not kept.
    work: list[Callable[[], Any]] = field(compare=False)


class _TooLargeError(Exception):
    pass


class _Digest:
    def __init__(self) -> None:
        self.hash, self._size = hashlib.sha256(), 0

    def write(self, chunk: Any) -> None:
        content = pickle.PickleBuffer(chunk).raw()
        self._size += len(content)
        if self._size > _MOST_BYTES:
            raise _TooLargeError
        self.hash.update(content)


def _read_only(result: T) -> T:
    parts = result if isinstance(result, tuple | list) else [result, *getattr(result, "__dict__", {}).values()]
    for part in parts:
        if isinstance(part, np.ndarray):
            part.flags.writeable = False
    return result
