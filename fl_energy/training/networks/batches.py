"""An epoch's windows in batches."""

from collections.abc import Iterator

from fl_energy.models.lightning_steps import Batch
from fl_energy.models.networks.network import batch_of
from fl_energy.training.networks.learner import Epoch

BATCHES_PER_GATHER = 32


class Batches:
    def __init__(self, epoch: Epoch) -> None:
        self.windows, self.order = epoch.learner.windows, epoch.order()
        self.size = epoch.learner.model.settings.batch_size

    def __len__(self) -> int:
        return -(-len(self.order) // self.size)

    def __iter__(self) -> Iterator[Batch]:
        for start in range(0, len(self.order), self.size * BATCHES_PER_GATHER):
            picks = self.order[start : start + self.size * BATCHES_PER_GATHER]
            yield from zip(*(part.split(self.size) for part in batch_of(self.windows, picks)), strict=True)
