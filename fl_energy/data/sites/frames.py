"""pandas frames as Parquet files, so that they are read like any others, also by Ray's workers."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from fl_energy.config.data_settings import DataSettings
from fl_energy.data.sites.catalog import CATALOG
from fl_energy.errors import InputError
from fl_energy.readers.vocabulary import LONG_FORMAT
from fl_energy.storage import safe_name

# Within a run folder.
FRAMES = "frames"

Frame: TypeAlias = pd.DataFrame | pd.Series
DataSource: TypeAlias = str | Path | Frame | Mapping[str, Frame]


def is_path(data: object) -> bool:
    return isinstance(data, str | Path)


def are_frames(data: object) -> bool:
    return isinstance(data, Frame) or (
        isinstance(data, Mapping) and any(isinstance(one, Frame) for one in data.values())
    )


def settings_for(data: DataSource, settings: DataSettings) -> dict[str, Any]:
    """What a frame says of itself: the target, where there is no choice."""
    frames = list(data.values()) if isinstance(data, Mapping) else [data]
    targets = {_evident_target(frame) for frame in frames}
    return {"data.target": targets.pop()} if settings.target is None and len(targets) == 1 else {}


def _evident_target(frame: Any) -> str | None:
    if isinstance(frame, pd.Series):
        return "value" if frame.name is None else str(frame.name)
    if not isinstance(frame, pd.DataFrame):
        return None
    numeric = frame.select_dtypes("number").columns
    return (
        "y"
        if {*LONG_FORMAT} <= {*frame.columns, *frame.index.names}
        else str(numeric[0])
        if len(numeric) == 1
        else None
    )


@contextmanager
def as_path(data: DataSource, folder: Path | None = None) -> Iterator[Path]:
    """Frames are written to `folder`, by default a temporary one. Errors then speak of frames, not of files."""
    if isinstance(data, str | Path):
        yield Path(data).expanduser().absolute() if folder else Path(data).expanduser()
        return
    with nullcontext(folder) if folder else tempfile.TemporaryDirectory() as place:
        path = _written(data, Path(place))
        try:
            yield path
        except InputError as error:
            raise type(error)(naming_frames(str(error), data, path)) from None


def _written(data: DataSource, folder: Path) -> Path:
    """One frame becomes a file in `folder`, and a mapping by site fills it."""
    folder.mkdir(parents=True, exist_ok=True)
    if not isinstance(data, Mapping):
        _write(data, path := folder / "site.parquet")
        return path
    files = {str(site): _file_of(str(site)) for site in data}
    for frame, file in zip(data.values(), files.values(), strict=True):
        _write(frame, folder / file)
    pd.DataFrame({"site": list(files), "file": list(files.values())}).to_csv(folder / CATALOG, index=False)
    return folder


def naming_frames(text: str, data: DataSource | None, path: Path | None) -> str:
    """`path` is where `data` was written."""
    if data is None or path is None or is_path(data):
        return text
    if isinstance(data, Mapping):
        for site in map(str, data):
            text = text.replace(str(path / _file_of(site)), f"the frame of {site!r}")
        text = text.replace(str(path / CATALOG), "the frames").replace(str(path), "the frames")
    else:
        text = text.replace(str(path), "the frame")
    return text.replace("the frame", "The frame", 1) if text.startswith("the frame") else text


def _file_of(site: str) -> str:
    return f"{safe_name(site)}.parquet"


def _write(frame: Any, path: Path) -> None:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Data cannot be a {type(frame).__name__}. Give a path, a DataFrame, or DataFrames by site.")
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    frame = frame.set_axis(
        [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame], axis=1
    )
    if frame.columns.has_duplicates:
        raise InputError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    mixed = [name for name, dtype in frame.dtypes.items() if pd.api.types.is_object_dtype(dtype)]
    frame.astype(dict.fromkeys(mixed, str)).to_parquet(path)
