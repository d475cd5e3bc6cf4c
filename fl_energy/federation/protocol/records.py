"""Reading Flower's records, without the work that its own accessors repeat for every message."""

from functools import lru_cache
from io import BytesIO
from typing import TypeVar

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord

from fl_energy.storage import Arrays

RecordT = TypeVar("RecordT", ArrayRecord, ConfigRecord, MetricRecord)

# The .npy format's first version goes on with two bytes for the length of its header.
_NPY = np.lib.format.magic(1, 0)


def record_in(message: Message, name: str, kind: type[RecordT], *, optional: bool = False) -> RecordT:
    """An `optional` one is empty if the message has none of that kind."""
    if isinstance(record := message.content.get(name), kind):
        return record
    if not optional:
        raise KeyError(name)
    return kind()


def to_array_record(arrays: Arrays) -> ArrayRecord:
    # Sorted, because some of Flower's strategies pair arrays by position.
    return ArrayRecord({name: Array(arrays[name]) for name in sorted(arrays)})


def from_array_record(record: ArrayRecord) -> Arrays:
    return {name: as_numpy(array) for name, array in record.items()}


def as_numpy(array: Array) -> np.ndarray:
    if array.stype != "numpy.ndarray" or not array.data.startswith(_NPY):
        return array.numpy()
    start = len(_NPY) + 2 + int.from_bytes(array.data[len(_NPY) : len(_NPY) + 2], "little")
    shape, by_column, dtype = _parsed_header(array.data[len(_NPY) : start])
    return np.frombuffer(array.data, dtype, offset=start).copy().reshape(shape, order="F" if by_column else "C")


@lru_cache(maxsize=256)
def _parsed_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Parsing takes longer than copying a small model."""
    return np.lib.format.read_array_header_1_0(BytesIO(header))
