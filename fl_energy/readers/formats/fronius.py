"""The archive of a Fronius inverter's Solar API: for each device and channel, values by seconds after a start."""

import re
from datetime import datetime, timedelta

import pandas as pd

from fl_energy.readers.formats.json_tables import parse_json
from fl_energy.readers.grid import Grid, as_cells, check_document_size
from fl_energy.readers.options import FormatError, ReadOptions

_START = re.compile(rb'\s*\{\s*"(?:Body|Head)"\s*:.*?"Values"\s*:\s*\{\s*"\d+"', re.DOTALL)


def fits(content: bytes) -> bool:
    return bool(_START.match(content)) and b'"Start"' in content


def read(content: bytes, options: ReadOptions) -> Grid:
    check_document_size(content, "JSON", content.count(b":"))
    columns, units = {}, {}
    try:
        devices = parse_json(content)["Body"]["Data"]
        for device, held in devices.items():
            start = datetime.fromisoformat(held["Start"])
            for channel, series in held["Data"].items():
                name = f"{device} {channel}" if len(devices) > 1 else channel
                units[name] = str(series.get("Unit", ""))
                columns[name] = {
                    start + timedelta(seconds=int(seconds)): str(value or "")
                    for seconds, value in series["Values"].items()
                }
        table = pd.DataFrame(columns, sorted({time for one in columns.values() for time in one})).fillna("")
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise FormatError(f"this Fronius archive is damaged ({str(error)[:60]}). Export it again.") from None
    rows = [[time.isoformat(), *row] for time, *row in table.itertuples()]
    return Grid(as_cells([["end time", *columns], *rows]), "Fronius archive", units=units)
