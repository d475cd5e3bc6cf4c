"""A grid as it runs: a line for each cell that ends, and the latest round."""

import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from fl_energy.config.experiment import Method
from fl_energy.reporting.console import print_lines
from fl_energy.reporting.formats import printable
from fl_energy.reporting.progress_lines import Heartbeat, round_in_words, time_left
from fl_energy.runs.observer import Observer, RoundRecord, Survey


class GridProgress:
    """On standard error."""

    def __init__(self, to_do: int, quiet: bool) -> None:
        self._to_do, self._quiet, self._console = to_do, quiet, Console(stderr=True)
        self._ended, self._warned = 0, set[str]()
        # When the first round was heard of, and how many cells had ended by then.
        self._first_round: tuple[float, int] | None = None
        self._latest = "reading the sites"

    def shown(self) -> AbstractContextManager[Any]:
        if self._quiet:
            return nullcontext()
        if self._console.is_terminal:
            return Live(console=self._console, get_renderable=lambda: Text(printable(self._state())), transient=True)
        return Heartbeat(self.say, self._state)

    def of_cell(self, suffix: str) -> Observer:
        grid = self

        class OfCell(Observer):
            planned = 0

            def on_survey(self, survey: Survey) -> None:
                for warning in survey.warnings:
                    grid.warn(warning)

            def on_method_start(self, method: Method, max_rounds: int, history: list[RoundRecord]) -> None:
                self.planned = max_rounds

            def on_round(self, method: Method, record: RoundRecord) -> None:
                grid._first_round = grid._first_round or (time.monotonic(), grid._ended)
                grid._latest = round_in_words(method.label + suffix, record.round, self.planned, record.validation_loss)

        return OfCell()

    def on_cell_end(self, name: str, error: str | None) -> None:
        self._ended += 1
        self.say(f"[{self._ended}/{self._to_do}] {name}" + (f" failed: {error.splitlines()[-1]}" if error else ""))

    def warn(self, warning: str) -> None:
        """Once, though every cell has it."""
        if warning not in self._warned:
            self._warned.add(warning)
            self.say(f"Warning: {warning}")

    def say(self, text: str) -> None:
        if not self._quiet:
            print_lines(text, console=self._console)

    def _state(self) -> str:
        state = f"{self._latest}; {self._ended} of {self._to_do} cells done"
        if not self._first_round or self._ended == self._first_round[1]:
            return state
        each = (time.monotonic() - self._first_round[0]) / (self._ended - self._first_round[1])
        return f"{state}, {time_left(each * (self._to_do - self._ended))}"
