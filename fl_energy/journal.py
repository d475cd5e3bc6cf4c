"""Numbers that a model, a strategy or an algorithm logs during a round."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# What a name begins with says who logged it.
OF_MODEL, OF_STRATEGY, OF_ALGORITHM, OF_CLIENT = "model/", "strategy/", "algorithm/", "clients/"


class Journal:
    """A name that is logged several times has the mean."""

    def __init__(self) -> None:
        self._values: dict[str, list[float]] = {}

    def add(self, values: Mapping[str, Any], prefix: str = "") -> None:
        for name, value in values.items():
            if not math.isnan(number := float(value)):
                self._values.setdefault(prefix + name, []).append(number)

    def means(self) -> dict[str, float]:
        return {name: sum(values) / len(values) for name, values in sorted(self._values.items())}


_current = ContextVar[Journal | None]("journal", default=None)


def current_journal() -> Journal | None:
    """None where nobody listens: in a rehearsal, or where a site withholds its numbers."""
    return _current.get()


def note(values: Mapping[str, Any], prefix: str = "") -> None:
    if journal := current_journal():
        journal.add(values, prefix)


@contextmanager
def writing_to(journal: Journal | None) -> Iterator[None]:
    token = _current.set(journal)
    try:
        yield
    finally:
        _current.reset(token)
