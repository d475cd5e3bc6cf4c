"""A node that fetches its own weather."""

import threading

import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.deployment.own_weather import keep_weather_fresh
from fl_energy.runs.site_home import SiteHome
from tests.deployment.hub import federation
from tests.weather.stand_in import write_plants, write_sites

PLACES = {"roof": (40.03, 0.01), "mill": (41.52, 0.45)}


def look_once(home):
    (stop := threading.Event()).set()
    keep_weather_fresh(SiteHome(home).node_settings(), stop, quiet=True)


def test_it_fetches_only_when_asked_and_outlives_a_failure(service, clock, tmp_path, caplog):
    invitation, home = tmp_path / "hub" / "invitation.json", tmp_path / "home"
    fl_energy.init_coordinator(invitation.parent, "127.0.0.1", quiet=True)
    (tmp_path / "data").mkdir()
    asked = {"weather_from": "2025-05-31", "weather_url": service.url, "quiet": True}
    with pytest.raises(InputError, match="latitude and longitude"):
        fl_energy.init_node(home, invitation, tmp_path / "data", **asked)
    fl_energy.init_node(home, invitation, write_sites(tmp_path / "data", PLACES), **asked)
    assert not service.asked
    service.faults = [(400, {"error": True, "reason": "No"})]
    look_once(home)
    assert "weather is not up to date" in caplog.text
    look_once(home)
    assert sorted(file.stem for file in (home / "weather").glob("*.csv")) == sorted(PLACES)


@pytest.mark.by_hand
def test_a_federation_trains_and_forecasts_with_it(service, clock, tmp_path):
    with federation(tmp_path) as made:
        for name, place in PLACES.items():
            write_plants(tmp_path / name, {name: place}, "2025-04-01", "2025-06-01 10:00")
            made.add(name, tmp_path / name, weather_from="2025-04-01", weather_url=service.url)
            made.allow(name, forecasts=True)
            look_once(made.home(name))
        settings = {"data.target": "power_kw", "data.kind": "pv", "methods": ["ffnn:finetune"]}
        with pytest.raises(InputError, match=r"refuses data\.ignore"):
            made.run("refused", **settings, **{"data.ignore": "2025-04-03"})
        run = made.run("run", **settings)
        assert "shortwave_radiation (w/m²)" in run.stored.layout.known_ahead
        forecast = fl_energy.forecast(run, federation=made.hub, now="2025-06-01 10:00")
        assert (set(forecast["status"]), len(forecast)) == ({"ok"}, 48)
