"""Several tables below each other in one file."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from fl_energy.readers import vocabulary
from fl_energy.readers.vocabulary import DATE, words_of

_MAX_ROWS_BETWEEN = 50
_HEADS_TIME = vocabulary.TIME | vocabulary.START | {"period", "interval"}


@dataclass(frozen=True)
class Block:
    """Positions in the grid: the header, the first dated row, and where the next block's header is."""

    header: int
    start: int
    stop: int
    # The lines above the header that have no date, and the header's own name for the stamps.
    titles: list[str]


def find_blocks(cells: pd.DataFrame, anchor: int, dated: np.ndarray, header: int) -> list[Block]:
    """`dated` marks the rows of readings, and `header` is the position of the first table's."""
    positions = np.flatnonzero(dated)
    own, blocks = cells[anchor].iloc[header], [(header, int(positions[0]), _titles(cells, 0, header, anchor))]
    for at in np.flatnonzero(np.diff(positions) > 1):
        first, start = int(positions[at]) + 1, int(positions[at + 1])
        between = range(max(first, start - _MAX_ROWS_BETWEEN), start)
        heads = [row for row in between if _is_header(cells.iloc[row].tolist(), anchor, own)]
        if heads:
            blocks.append((heads[-1], start, _titles(cells, between[0], heads[-1], anchor)))
    stops = [block[0] for block in blocks[1:]] + [len(cells)]
    return [Block(head, start, stop, titles) for (head, start, titles), stop in zip(blocks, stops, strict=True)]


def labels_of(blocks: list[Block]) -> list[str]:
    """What each title says that the others do not. A block without a title goes on from the one before."""
    titles = [blocks[0].titles]
    for before, block in pairwise(blocks):
        titles.append(titles[-1] if block.titles == before.titles[-1:] else block.titles)
    shared = set.intersection(*map(set, titles))
    lines = [next((line for line in own[::-1] if line not in shared), "").split() for own in titles]
    common = set.intersection(*map(set, lines))
    labels = [" ".join(word for word in words if word not in common) for words in lines]
    return [" ".join(words) if label.isdigit() else label for label, words in zip(labels, lines, strict=True)]


def _is_header(row: list[str], anchor: int, own: str) -> bool:
    others = [cell for at, cell in enumerate(row) if cell and at != anchor]
    if not others or any(re.match(r"[-+]?[\d.,]+$", cell) or re.search(DATE, cell, re.IGNORECASE) for cell in others):
        return row[anchor] == own and len(others) > 6
    return row[anchor] == own or (bool(words_of(row[anchor]) & _HEADS_TIME) and not row[anchor].endswith(":"))


def _titles(cells: pd.DataFrame, first: int, header: int, anchor: int) -> list[str]:
    lines = (" ".join(filter(None, row)) for row in cells.iloc[first:header].to_numpy().tolist())
    worded = [line for line in lines if re.search(r"[^\W\d_]", line) and not re.search(DATE, line, re.IGNORECASE)]
    return [line for line in worded if not re.match(vocabulary.TOTAL, line, re.I)] + [cells[anchor].iloc[header]]
