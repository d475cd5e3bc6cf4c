"""What a client keeps after each round of averaging: weights that stay, an algorithm's state, unsent change."""

from pathlib import Path

from fl_energy.runs.paths import RunPaths
from fl_energy.storage import Arrays, Snapshot, safe_name

OWN = "own"


class RoundMemory:
    """A file for each round that may yet be needed: to play a round again, or because it was the best."""

    def __init__(self, paths: RunPaths, label: str, client: str) -> None:
        self._folder = paths.checkpoints(label) / f"{safe_name(client)}.rounds"

    def up_to(self, number: int) -> Snapshot:
        """Empty if the client had not trained by then."""
        latest = self._latest(self._files(), number)
        return Snapshot.load(latest) if latest else Snapshot()

    def own_weights(self, number: int) -> Arrays:
        return self.up_to(number).groups.get(OWN, {})

    def save(self, number: int, state: Snapshot, best: int) -> None:
        files = self._files()
        needed = {self._latest(files, number - 1), self._latest(files, best), files.get(number)}
        state.save(self._folder / f"{number}.safetensors")
        for file in {*files.values()} - needed:
            file.unlink()

    def _files(self) -> dict[int, Path]:
        return {int(file.stem): file for file in self._folder.glob("*.safetensors")}

    @staticmethod
    def _latest(files: dict[int, Path], number: int) -> Path | None:
        return files.get(max((one for one in files if one <= number), default=-1))
