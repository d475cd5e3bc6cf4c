"""Calendar features, each as a point on a circle so that midnight lies next to 23:59."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fl_energy.config.values import CalendarTerm
from fl_energy.errors import InputError

_TURNS: dict[CalendarTerm, Callable[[pd.DatetimeIndex], pd.Index]] = {
    "hour": lambda times: (times.hour + times.minute / 60) / 24,
    "half-day": lambda times: (times.hour + times.minute / 60) / 12,
    "weekday": lambda times: times.day_of_week / 7,
    "month": lambda times: (times.month - 1) / 12,
    "season": lambda times: (times.day_of_year - 1) / 365.25,
}


def calendar_features(times: pd.DatetimeIndex, terms: list[CalendarTerm]) -> list[np.ndarray]:
    angles = [2 * np.pi * _TURNS[term](times).to_numpy() for term in terms]
    return [wave(angle) for angle in angles for wave in (np.sin, np.cos)]


def holiday_flags(times: pd.DatetimeIndex, region: str) -> np.ndarray:
    """`region` is an ISO 3166 code, such as PT or CA-BC."""
    import holidays

    country, _, subdivision = region.upper().partition("-")
    try:
        days = holidays.country_holidays(country, subdivision or None, years=times.year.unique().tolist())
    except NotImplementedError as error:
        raise InputError(f"features.holidays: {error}. Give an ISO 3166 code such as PT or CA-BC.") from None
    return times.tz_localize(None).normalize().isin(pd.to_datetime(list(days))).astype(float)
