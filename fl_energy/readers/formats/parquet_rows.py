"""The rows of Parquet files by the site that a column names, read for many sites at a time."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import accumulate, takewhile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fl_energy.readers.files import explained
from fl_energy.readers.formats.typed_files import as_text
from fl_energy.readers.options import FormatError

# About 270 MB of stamps and values.
_ROWS_AT_ONCE = 2**24


class RowsBySite:
    def __init__(self, path: Path, files: list[Path], key: str) -> None:
        self.path, self.key, self._files = path, key, files
        self._at_hand: dict[str, pa.Table] = {}

    @cached_property
    def counts(self) -> dict[str, int]:
        """In order of name."""
        counts: Counter[str] = Counter()
        for stored, group in self._row_groups():
            codes, labels = self._labels_in(stored, group)
            for label, count in zip(labels, np.bincount(codes, minlength=len(labels)).tolist(), strict=True):
                counts[label] += count
        with explained(self.path):
            if counts[""]:
                raise FormatError(f"{self.key!r} is empty in some rows, so they belong nowhere. Fill it in.")
        return dict(sorted((+counts).items()))

    def of(self, site: str) -> pa.Table:
        """Sites are asked for in order of name, so those that follow are read with it."""
        if site not in self._at_hand:
            names = [name for name in self.counts if name >= site]
            fitting = takewhile(lambda rows: rows <= _ROWS_AT_ONCE, accumulate(map(self.counts.__getitem__, names)))
            self._at_hand = {}
            self._at_hand = self.read(names[: max(len(list(fitting)), 1)])
        return self._at_hand[site]

    def read(self, names: list[str], enough: float = np.inf) -> dict[str, pa.Table]:
        """In one pass, whatever the order of the rows. It ends once each site has `enough`, or all of its own."""
        places, parts, owners = {name: place for place, name in enumerate(names)}, [], []
        found, wanted = np.zeros(len(names), int), np.minimum([self.counts[name] for name in names], enough)
        for stored, group in self._row_groups():
            codes, labels = self._labels_in(stored, group)
            owner = np.array([places.get(label, -1) for label in labels], np.int32)[codes]
            if (kept := owner >= 0).any():
                with self._explaining():
                    rows = stored.read_row_group(group, [one for one in stored.schema_arrow.names if one != self.key])
                parts.append(rows.filter(pa.array(kept)))
                owners.append(owner[kept])
                found += np.bincount(owners[-1], minlength=len(names))
            if (found >= wanted).all():
                break
        with self._explaining():
            rows = pa.concat_tables(parts, promote_options="permissive")
        del parts
        rows = rows.combine_chunks()
        rows = rows.take(np.argsort(np.concatenate(owners), kind="stable"))
        return {
            name: rows.slice(end - count, count).append_column(self.key, _repeated(name, count))
            for name, count, end in zip(names, found.tolist(), found.cumsum().tolist(), strict=True)
        }

    def _row_groups(self) -> Iterator[tuple[pq.ParquetFile, int]]:
        known: set[str] = set()
        for file in self._files:
            with self._explaining(file):
                names = {name for name in pq.read_schema(file).names if not name.startswith("__index_level_")}
                if self.key not in names:
                    raise FormatError(f"it lacks the column {self.key!r} of the other files. Add it, or move the file.")
                # Columns may come or go, but a new name for one would leave gaps under both.
                if names - known and known - names:
                    new, old = min(names - known), min(known - names)
                    raise FormatError(f"it has {new!r} where the part before it has {old!r}. Name them alike.")
                known = names
                stored = pq.ParquetFile(file, read_dictionary=[self.key])
            with stored:
                yield from ((stored, group) for group in range(stored.num_row_groups))

    def _labels_in(self, stored: pq.ParquetFile, group: int) -> tuple[np.ndarray, list[str]]:
        """For each row, the place of its label."""
        with self._explaining():
            column = pc.dictionary_encode(stored.read_row_group(group, [self.key])[0].combine_chunks())
        labels = as_text(column.dictionary).tolist()
        return column.indices.cast(pa.int32()).fill_null(len(labels)).to_numpy(), [*labels, ""]

    @contextmanager
    def _explaining(self, file: Path | None = None) -> Iterator[None]:
        with explained(file or self.path):
            try:
                yield
            except (pa.ArrowException, OSError) as error:
                raise FormatError(f"it cannot be read as one Parquet table ({error}). Export it again.") from None


def _repeated(label: str, count: int) -> pa.Array:
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int8), pa.array([label]))
