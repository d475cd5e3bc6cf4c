"""Periods as users write them: a day, or two days or times with `/` or `to` between them."""

import re
from datetime import datetime, timedelta
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from fl_energy.config.values import Text


def parse_period(text: str) -> tuple[datetime, datetime] | None:
    """Its start and its end, which is not part of it. A last day is. None for a text that begins with no date."""
    if not re.match(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d", text):
        return None
    parts = [part.strip() for part in re.split(r"/| to |\.\.", text)]
    try:
        start, end = map(datetime.fromisoformat, parts * 2 if len(parts) == 1 else parts)
        end += timedelta(days=len(parts[-1]) <= len("2024-01-31"))
        if start < end:
            return start, end
    except (ValueError, TypeError, OverflowError):
        pass
    raise ValueError(
        f"{text!r} is no period; write 2024-05-01, 2024-05-01/2024-05-03 or 2024-05-01 10:00/2024-05-01 14:00"
    )


def _entries(value: Any) -> Any:
    """YAML reads a bare day as a date. In sites.csv, semicolons part the entries."""
    entries = value if isinstance(value, list | tuple) else [] if value is None else str(value).split(";")
    return [entry if isinstance(entry, dict | list) else str(entry).strip() for entry in entries]


def _checked(entries: list[str]) -> list[str]:
    for entry in entries:
        parse_period(entry)
    return entries


ColumnsOrPeriods = Annotated[list[Text], BeforeValidator(_entries), AfterValidator(_checked)]
