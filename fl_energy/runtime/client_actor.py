"""What a Ray actor is made of. It imports nothing heavy until it knows whether plug-ins will need all of it."""

import gc
import pickle
from typing import Any

from fl_energy.small_footprint import import_without_extras


class ClientActor:
    def __init__(self, process: bytes, has_plugins: bool) -> None:
        """`process` is the server's own pickle of a `ClientProcess`."""
        gc.set_threshold(50_000)
        if not has_plugins:
            import_without_extras()
        self._process = pickle.loads(process)

    def answer(self, messages: list[Any]) -> Any:
        return self._process.answer(messages)
