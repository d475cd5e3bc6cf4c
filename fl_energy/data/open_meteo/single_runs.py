"""Open-Meteo's single runs: one run of a weather model, as it was made."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from http import HTTPStatus
from importlib.metadata import version
from typing import Any
from urllib.parse import quote_plus, urlsplit

import numpy as np
import pandas as pd
import requests

from fl_energy.data.open_meteo.allowance import Allowance
from fl_energy.data.open_meteo.variables import DAYS_AHEAD, MODEL, UNITS, Place, heading_of
from fl_energy.errors import InputError, RunError
from fl_energy.readers.units import unit_named

FREE_URL = "https://single-runs-api.open-meteo.com/v1/forecast"
PAID_URL = "https://customer-single-runs-api.open-meteo.com/v1/forecast"
# For several places, the service says so in plain text, and with the status 200.
_NO_SUCH_RUN = re.compile(
    r"modelRunUnavailable|\brun\b.{0,60}\b(?:not available|unavailable|not found)|no data is", re.I
)
_PAUSES = (1, 2, 5, 15, 60)
_TIMEOUTS = (10, 120)
_LONGEST_PAUSE = 3600
# In degrees. A reply names the middle of its grid cell.
_FURTHEST_CELL = 1.0


class _Hitch(Exception):
    """Worth another try."""

    def __init__(self, cause: str, pause: float = 0) -> None:
        super().__init__(cause)
        self.pause = pause


def checked_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return parts._replace(path=parts.path if parts.path.strip("/") else urlsplit(FREE_URL).path).geturl()
    except ValueError:
        pass
    raise InputError(f"--url is no address like {FREE_URL}. Correct it.")


@dataclass
class SingleRuns:
    url: str
    variables: Sequence[str]
    wait: Callable[[float, str], None]
    # The paid service has a key, and no such limits.
    allowance: Allowance | None
    key: str | None = field(repr=False)
    session: requests.Session

    def fetch(self, run: pd.Timestamp, places: Sequence[Place]) -> list[pd.DataFrame]:
        """For each place: the hours that have any value, in UTC. There are none of a run that the service lacks."""
        for pause in (*_PAUSES, None):
            if self.allowance:
                self.allowance.spend(len(places))
            try:
                return self._ask(run, places)
            except _Hitch as hitch:
                cause = self._without_key(str(hitch))
                if pause is None:
                    break
                self.wait(max(pause, hitch.pause), cause)
        raise RunError(f"{urlsplit(self.url).hostname} failed {len(_PAUSES) + 1} times in a row: {cause}.")

    def _ask(self, run: pd.Timestamp, places: Sequence[Place]) -> list[pd.DataFrame]:
        query = {
            "latitude": ",".join(str(place.latitude) for place in places),
            "longitude": ",".join(str(place.longitude) for place in places),
            "hourly": ",".join(self.variables),
            "models": MODEL,
            "run": f"{run:%Y-%m-%dT%H:%M}",
            "forecast_days": str(DAYS_AHEAD),
            "wind_speed_unit": "ms",
            "timezone": "GMT",
            "apikey": self.key,
        }
        headers = {"User-Agent": f"fl-energy/{version('fl-energy')}"}
        try:
            # A redirect would take the places and the key to a host that nobody named.
            reply = self.session.get(self.url, params=query, headers=headers, timeout=_TIMEOUTS, allow_redirects=False)
        except requests.RequestException as error:
            # Its text has the whole address.
            raise _Hitch(f"no connection, or a broken one ({type(error).__name__})") from None
        try:
            content = json.loads(reply.content)
        except (ValueError, RecursionError):
            content = None
        is_error = isinstance(content, dict) and content.get("error")
        if reply.status_code == HTTPStatus.OK and content is not None and not is_error:
            return self._tables(content if isinstance(content, list) else [content], run, places)
        reason = str(content.get("reason")) if is_error else reply.text
        if _NO_SUCH_RUN.search(reason):
            return [pd.DataFrame()] * len(places)
        raise self._failure(reply, self._without_key(" ".join(reason.split()))[:200].rstrip("."), bool(is_error))

    def _failure(self, reply: requests.Response, reason: str, is_error: bool) -> Exception:
        status, host = reply.status_code, urlsplit(self.url).hostname
        if status == HTTPStatus.TOO_MANY_REQUESTS:
            if re.search("daily|monthly", reason, re.IGNORECASE):
                return RunError(f"{host} says: {reason}.")
            asked = reply.headers.get("Retry-After", "")
            pause = int(asked[:9]) if asked.isdecimal() else _LONGEST_PAUSE if "hour" in reason.lower() else 60
            return _Hitch(reason or "too many requests", min(pause, _LONGEST_PAUSE))
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR or (status == HTTPStatus.OK and not is_error):
            return _Hitch(f"status {status}: {reason}" if is_error else f"a reply that is no weather (status {status})")
        return InputError(f"{host} refuses the request (status {status}): {reason or 'it gives no reason'}.")

    def _tables(self, replies: list[Any], run: pd.Timestamp, places: Sequence[Place]) -> list[pd.DataFrame]:
        try:
            return [self._table(reply, run, place) for reply, place in zip(replies, places, strict=True)]
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise _Hitch(f"a reply unlike the documented ones ({str(error)[:80]})") from None

    def _table(self, reply: dict[str, Any], run: pd.Timestamp, place: Place) -> pd.DataFrame:
        hourly, away = reply["hourly"], np.array([reply.get(key, own) - own for key, own in place._asdict().items()])
        if np.abs((away + 180) % 360 - 180).max() > _FURTHEST_CELL:
            raise ValueError("it is for another place")
        times = pd.to_datetime(hourly["time"], format="ISO8601", utc=True)
        times -= pd.Timedelta(seconds=reply.get("utc_offset_seconds", 0))
        # The reply does not name its run, and a service that ignores that would give today's forecast for every day.
        if len(times) and not (abs(times[0] - run) < pd.Timedelta(days=1) and times.is_unique):
            raise ValueError(f"it begins at {times[0]:%Y-%m-%d %H:%M}, and not with the run")
        columns = {}
        for name in self.variables:
            values, stated = np.array(hourly[name], dtype=float), reply["hourly_units"][name]
            given, wanted = unit_named(stated), unit_named(UNITS[name])
            if np.isfinite(values).any():
                if not (given and wanted and given.measure == wanted.measure):
                    raise ValueError(f"{name} is in {stated}")
                values = given.convert(values, wanted).round(3)
            columns[heading_of(name)] = np.where(np.isfinite(values), values, np.nan)
        return pd.DataFrame(columns, times).dropna(how="all")

    def _without_key(self, text: str) -> str:
        return text.replace(self.key, "***").replace(quote_plus(self.key), "***") if self.key else text
