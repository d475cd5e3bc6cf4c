"""A node's look at its own policy, budget, readings and forecast. Of a problem, only its kind leaves."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import pandas as pd

from fl_energy.config.data_settings import DataSettings
from fl_energy.config.policy import POLICY, Policy, load_policy
from fl_energy.data.features.fresh_series import read_as_before
from fl_energy.data.sites.discovery import find_sites
from fl_energy.data.sites.parts import read_parts
from fl_energy.deployment.node_report import NodeReport
from fl_energy.errors import InputError
from fl_energy.federation.protocol.messages import PROTOCOL
from fl_energy.forecasting.totals import OK
from fl_energy.privacy.spending import total_epsilon
from fl_energy.readers.options import ReadOptions
from fl_energy.runs.ledger_file import LEDGER
from fl_energy.runs.site_home import SiteHome
from fl_energy.runs.site_ledger import Ledger
from fl_energy.workflows.fresh.forecast_files import read_forecast
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.remote.at_site import files_of_node


def report_of(home: SiteHome, clock_ahead: float) -> NodeReport:
    facts: dict[str, Any] = {"version": version("fl-energy"), "protocol": PROTOCOL, "clock_ahead": round(clock_ahead)}
    problems: list[str] = []

    @contextmanager
    def reading(what: str) -> Iterator[None]:
        try:
            yield
        except (InputError, OSError, ValueError, KeyError):
            problems.append(f"its {what} cannot be read")

    with reading("policy"):
        policy = load_policy(home.root / POLICY)
        with reading("ledger"):
            trainings = Ledger(home.root / LEDGER).spent(policy.delta).values()
            facts["budget_left"] = policy.budget and max(policy.budget - total_epsilon(trainings, policy.delta), 0)
        with reading("readings"):
            facts |= _of_readings(home, policy)
    with reading("forecast"):
        facts |= last_forecast(home)
    return NodeReport(**facts, problems=problems)


def _of_readings(home: SiteHome, policy: Policy) -> dict[str, Any]:
    """Before its first run, a node does not know which column counts, and may not be able to read its files."""
    node = home.node_settings()
    if not (current := home.current_run()):
        sites = find_sites(DataSettings(path=node.data, format=policy.format))
        ends = [read_parts(site, ReadOptions(policy.format, site.timezone)).values.index.max() for site in sites]
        return {"sites": [site.name for site in sites], "newest_reading": min(ends, key=lambda one: one.value)}
    models = SavedModels.of(current)
    inputs = models.inputs_of("persistence")
    ends = [
        read_as_before(site.but(weather=None), models.profile(site.name), *inputs).last_stamp
        for site in files_of_node(models, node.data, None).known
    ]
    return {"sites": list(models.client_of), "run": models.site_record.get("name"), "newest_reading": min(ends)}


def last_forecast(home: SiteHome) -> dict[str, Any]:
    if not home.forecasts[1].exists():
        return {}
    table = read_forecast(home.forecasts[1])
    status = next((one for one in table["status"] if one != OK), OK)
    return {"forecast_origin": max(map(pd.Timestamp, table["origin"].unique())), "forecast_status": status}
