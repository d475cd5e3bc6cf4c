"""Errors whose text is meant for the user."""

from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path


class InputError(Exception):
    """Something the user can put right. The text names the place, the cause and the cure."""


class DivergedError(InputError):
    """Training blew up. It ends that method only: the others still finish."""


class Refusal(InputError):
    """A client will not do what it is asked. The text has nothing of its files, and so may go to the server."""


class NotHeldError(Refusal):
    """A client lacks the weights that a request only names. The server then sends them."""


class RunError(Exception):
    """A client or the disk failed, for a reason other than the input. A run that has begun can be resumed."""


def broken_file(path: Path, problem: str) -> InputError:
    """For a file that a run wrote."""
    return InputError(f"{path} {problem}. Restore it, or repeat the run.")


def listing(names: Iterable[str], limit: int = 12) -> str:
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def choose(setting: str, names: Iterable[str]) -> str:
    """A sentence that offers the columns that a setting can name."""
    offered = listing(names, 30)
    return f"Set {setting} to one of {offered}." if offered else f"No other column is left for {setting}. Add one."


def suggestion(wanted: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known name, or all of them."""
    names = list(known)
    if not names:
        return "There is none to choose from."
    nearest = get_close_matches(wanted, names, n=1, cutoff=0.7)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {listing(names, 30)}."
