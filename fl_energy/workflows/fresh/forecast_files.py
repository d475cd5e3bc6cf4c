"""A forecast as a file: CSV, JSON or Parquet, by its ending."""

import json
import re
from pathlib import Path

import pandas as pd

from fl_energy.errors import InputError
from fl_energy.runs.csv_files import read_csv, write_csv
from fl_energy.runs.run_tables import write_parquet
from fl_energy.storage import names_another_format, write_text

ENDINGS = (".csv", ".json", ".parquet")
# A stored forecast may have no status.
_HEADER = re.compile(r"method,site,origin,time,lead,forecast(,q[\d.e-]+)*(,bid)?(,status)?")


def require_writable(path: Path) -> None:
    if names_another_format(path, ENDINGS):
        raise InputError(f"A forecast cannot be written as {path.suffix}. End --out in one of {', '.join(ENDINGS)}.")
    if path.exists() and not (path.is_file() and (not path.stat().st_size or _is_forecast(path))):
        raise InputError(f"{path} exists and is not an earlier forecast, so it is left alone. Choose another --out.")


def write_forecast(path: Path, table: pd.DataFrame) -> None:
    if path.suffix.lower() == ".parquet":
        write_parquet(path, table)
    elif path.suffix.lower() == ".json":
        # pandas' own writer would turn local times into UTC, and round the numbers.
        rows = table.astype(object).where(table.notna(), None).to_dict("records")
        lines = (json.dumps(row, default=pd.Timestamp.isoformat, allow_nan=False) for row in rows)
        write_text(path, "[\n" + ",\n".join(lines) + "\n]\n")
    else:
        write_csv(path, table)


def read_forecast(path: Path) -> pd.DataFrame:
    """JSON that is no list of records has no columns."""
    try:
        if path.suffix.lower() == ".parquet":
            return pd.read_parquet(path)
        if not holds_json(path):
            return read_csv(path)
        records = json.loads(path.read_bytes())
    except json.JSONDecodeError as error:
        raise InputError(f"{path} cannot be read as JSON ({error}).") from None
    except (InputError, OSError, ValueError):
        raise InputError(f"{path} cannot be read as a forecast.") from None
    is_table = isinstance(records, list) and all(isinstance(record, dict) for record in records)
    return pd.DataFrame(records if is_table else [])


def holds_json(path: Path) -> bool:
    """By its content, as earlier versions wrote CSV under any name."""
    with path.open("rb") as file:
        return file.read(100).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith((b"[", b"{"))


def _is_forecast(path: Path) -> bool:
    try:
        return bool(_HEADER.fullmatch(",".join(map(str, read_forecast(path).columns))))
    except InputError:
        return False
