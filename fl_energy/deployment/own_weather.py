"""A node whose owner has asked for it keeps its own archive of weather forecasts up to date."""

import logging
import threading

from fl_energy.errors import InputError, RunError
from fl_energy.runs.site_home import NodeSettings
from fl_energy.workflows.weather import weather

log = logging.getLogger("fl_energy")
_SECONDS_BETWEEN_LOOKS = 900.0


def keep_weather_fresh(node: NodeSettings, stop: threading.Event, quiet: bool) -> None:
    """Until `stop` is set. While nothing is missing, nothing is sent."""
    assert node.weather is not None
    last_problem, is_first = "", True
    while is_first or not stop.wait(_SECONDS_BETWEEN_LOOKS):
        try:
            start = node.weather_from if is_first or last_problem else None
            weather(node.data, node.weather, start=start, url=node.weather_url, quiet=quiet or not is_first)
            last_problem = ""
        except (InputError, RunError, OSError) as error:
            if str(error) != last_problem:
                log.warning("This node's weather is not up to date: %s", error)
            last_problem = str(error)
        is_first = False
