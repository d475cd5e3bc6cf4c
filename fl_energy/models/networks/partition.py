"""Which of a network's weights travel between sites, and which stay."""

from collections.abc import Collection

import numpy as np

from fl_energy.models.networks.network import VECTOR, Network
from fl_energy.storage import Arrays


class Partition:
    """A state is a vector of weights with the buffers beside it. Its shared part is one too, only shorter."""

    def __init__(self, model: Network, staying: Collection[str] = ()) -> None:
        self.staying = {*staying}
        self.shapes = {name: tuple(one.shape) for name, one in model.ordered.items() if name not in self.staying}
        sizes = [one.numel() for one in model.ordered.values()]
        self._travels = np.repeat([name in self.shapes for name in model.ordered], sizes)
        self._initial = model.initial

    def shared(self, state: Arrays) -> Arrays:
        if not self.staying:
            return state
        return {name: one for name, one in state.items() if name not in self.staying} | {
            VECTOR: state[VECTOR][self._travels]
        }

    def own(self, state: Arrays) -> Arrays:
        buffers = {name: one for name, one in state.items() if name in self.staying}
        return buffers | {VECTOR: state[VECTOR][~self._travels]} if self.staying else {}

    def joined(self, shared: Arrays, own: Arrays) -> Arrays:
        """Without an own part, that is as the model was built."""
        if not self.staying:
            return shared
        vector = self._initial.copy()
        vector[self._travels] = shared[VECTOR]
        if own:
            vector[~self._travels] = own[VECTOR]
        return shared | own | {VECTOR: vector}

    def places(self, in_whole: np.ndarray) -> np.ndarray:
        """Where these places of the whole vector lie in the shared one, if they travel."""
        if not self.staying:
            return in_whole
        in_whole = in_whole[in_whole < len(self._travels)]
        return np.asarray(np.cumsum(self._travels)[in_whole[self._travels[in_whole]]] - 1)

    def by_name(self, vector: np.ndarray) -> Arrays:
        """Of a shared vector."""
        parts = np.split(vector, np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])[:-1])
        return {name: part.reshape(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
