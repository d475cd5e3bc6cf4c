"""From a grid's points to its cells: one for each result that differs, and none that the folder has already."""

import hashlib
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from fl_energy.config.experiment import Experiment
from fl_energy.errors import InputError
from fl_energy.runs.record import RECORD, CellOf, RunRecord
from fl_energy.runs.stored_grid import CELLS, GridRecord, PointRecord, in_words, short_names
from fl_energy.search.relevance import code_of, identity, labels_needed, methods_of
from fl_energy.storage import readable_name

_PATHS = ("data.path", "data.weather")


@dataclass(eq=False)
class Cell:
    settings: Experiment
    # None for the baselines.
    label: str | None
    beside: dict[str, str]
    # The baselines come first: they have shown that the readings can be used.
    needs: list["Cell"]
    # Of the points that it serves.
    values: list[dict[str, Any]] = field(default_factory=list)
    record: RunRecord = field(init=False)
    folder: Path = field(init=False)

    @property
    def name(self) -> str:
        assert self.record.cell is not None
        return self.record.cell.name

    @property
    def trains(self) -> bool:
        """Or runs the pretrained model: the others take no time to speak of."""
        return bool(self.label and not methods_of(self.settings)[self.label].members)


def plan_cells(root: Path, grid: GridRecord) -> tuple[list[PointRecord], list[Cell]]:
    """The points with their cells' folders, and the cells, each after those that it needs."""
    cells: dict[str, Cell] = {}
    by_point = [
        {seed: _cells_of(point, seed, cells) for seed in point.config.seeds or [point.config.seed]}
        for point in grid.points
    ]
    stored = _stored_cells(root)
    names = {record.cell.name for _, record in stored.values() if record.cell}
    for key, cell in cells.items():
        if key in stored:
            cell.folder, record = stored[key]
        else:
            stem = _name(cell)
            name = next(one for n in count(1) if (one := stem if n == 1 else f"{stem} ({n})") not in names)
            names.add(name)
            cell.folder, record = root / CELLS / readable_name(name), RunRecord.begin(cell.settings, [])
            record = record.but(cell=CellOf(grid=grid.id, name=name, label=cell.label, beside=cell.beside))
        members = {"members": grid.members} if grid.members else {}
        cell.record = record.but(config=cell.settings.but(out=cell.folder), plugins=grid.plugins, **members)
    points = [
        point.but(cells={seed: [cell.folder.name for cell in own] for seed, own in by_seed.items()})
        for point, by_seed in zip(grid.points, by_point, strict=True)
    ]
    return points, list(cells.values())


def keys_without_effect(points: list[PointRecord]) -> list[str]:
    def has_effect(key: str) -> bool:
        others = [(repr(point.values | {key: None}), repr(point.cells)) for point in points]
        return len({*others}) > len(dict(others)) or len(dict(others)) == len(points)

    return [key for key in points[0].values if not has_effect(key)]


def _cells_of(point: PointRecord, seed: int, known: dict[str, Cell]) -> list[Cell]:
    settings, own = point.config.but(seed=seed, seeds=None), dict[str | None, Cell]()
    methods = methods_of(settings)
    # Otherwise the readings may move, as their fingerprints vouch for them.
    paths = {key: str(point.values[key]) for key in _PATHS if key in point.values}
    if (prices := settings.prices.file) and prices.is_file():
        paths["prices.file"] = hashlib.sha256(prices.read_bytes()).hexdigest()[:16]
    for label in [None, *methods]:
        beside = paths | (code_of(settings, label) if label else {})
        needs = [own[other] for other in (None, *labels_needed(settings, methods[label]))] if label else []
        own[label] = cell = known.setdefault(identity(settings, label, beside), Cell(settings, label, beside, needs))
        cell.values.append(point.values)
    return list(own.values())


def _stored_cells(root: Path) -> dict[str, tuple[Path, RunRecord]]:
    """Known by their whole settings, so that a changed default cannot make one pass for another."""
    found = {}
    for file in sorted((root / CELLS).glob(f"*/{RECORD}")):
        record = RunRecord.load(file)
        if record.cell is None:
            raise InputError(f"{file.parent} is no cell of a grid. Move it away.")
        found[identity(record.config, record.cell.label, record.cell.beside)] = file.parent, record
    return found


def _name(cell: Cell) -> str:
    """With the keys that tell it from other cells."""
    first = cell.values[0]
    telling = {
        key: name for key, name in short_names(first).items() if all(one[key] == first[key] for one in cell.values)
    }
    words = [f"{name}={in_words(first[key])}" for key, name in telling.items()]
    is_seeded = cell.label and not methods_of(cell.settings)[cell.label].is_zero_shot
    return " ".join([cell.label or "baselines", *words, *[f"seed={cell.settings.seed}"] * bool(is_seeded)])
