"""While its coordinator cannot be reached, a node forecasts by itself."""

import logging
import time

import pandas as pd

from fl_energy.config.plugins import load_plugin_files
from fl_energy.data.sites.parts import files_of
from fl_energy.data.sites.weather_files import files_of_weather
from fl_energy.deployment.self_check import last_forecast
from fl_energy.errors import InputError
from fl_energy.forecasting.totals import OK
from fl_energy.runs.site_home import SiteHome
from fl_energy.runtime.superlink.worker import stamp_of
from fl_energy.storage import read_json
from fl_energy.workflows.fresh.morning import FreshFiles
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.remote.at_site import files_of_node
from fl_energy.workflows.remote.kept_forecasts import keep_forecast

log = logging.getLogger("fl_energy")
_SECONDS_BETWEEN_FORECASTS = 300.0


class Alone:
    """It forecasts as the coordinator last had it do: by the clock, or as late as the files allow."""

    def __init__(self, home: SiteHome) -> None:
        self._home = home
        self._seen: object = None

    def forecast_if_due(self) -> None:
        home = self._home
        if not (current := home.current_run()):
            return
        node, models = home.node_settings(), SavedModels.of(current)
        order = read_json(home.last_order) if home.last_order.exists() else {}
        files, by_the_clock = files_of_node(models, node.data, node.weather), order.get("by_the_clock", False)
        stamps = [stamp_of(file) for site in files.known for file in (*files_of(site), *files_of_weather(site))]
        seen = current, stamps, by_the_clock and time.time() // _SECONDS_BETWEEN_FORECASTS
        if seen == self._seen:
            return
        self._seen = seen
        load_plugin_files([name for name in node.plugins if name.endswith(".py")])
        zoned = models.profile(next(iter(models.client_of))).zoned
        now = pd.Timestamp.now("UTC" if zoned else None).floor("s") if by_the_clock else None
        morning = FreshFiles(models, models.label_of(None), files).forecast(now)
        origin = morning.table["origin"].max()
        if (now is None or origin <= now) and self._is_news(origin, (morning.table["status"] == OK).all()):
            keep_forecast(home, morning, order.get("local_time", False))
            log.warning("Without the coordinator, this node has forecast alone, from %s.", origin)

    def _is_news(self, origin: pd.Timestamp, is_ok: bool) -> bool:
        try:
            last = last_forecast(self._home)
            return not last or (origin, is_ok) > (last["forecast_origin"], last["forecast_status"] == OK)
        except (InputError, KeyError, ValueError, TypeError):
            return True
