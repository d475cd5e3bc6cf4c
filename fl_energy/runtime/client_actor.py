"""What a Ray actor is made of. It imports nothing heavy until it knows whether plug-ins will need all of it."""

import pickle
from typing import Any

from fl_energy.small_footprint import collect_seldom, import_without_extras


class ClientActor:
    def __init__(self, process: bytes, has_plugins: bool) -> None:
        """`process` is the server's own pickle of a `ClientProcess`."""
        collect_seldom()
        if not has_plugins:
            import_without_extras()
        self._process = pickle.loads(process)

    def answer(self, messages: list[Any]) -> Any:
        return self._process.answer(messages)
