"""Files that mean something else than they did in the run."""

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from tests.files import saved
from tests.fleet import statuses
from tests.weather.test_meanings import HOURS, TOMORROW, WIND, forecast, run_of, sun

OUTPUT = pd.DataFrame({"start": HOURS, "power (kW)": (sun(HOURS) * (8 + WIND / 10)).round(2)})
PV = {"data__target": "power", "data__kind": "pv", "federation__rounds": 2}


@pytest.mark.parametrize("sign", [1, -1])
def test_a_sign_that_changes_is_named_and_never_learnt(tmp_path, sign):
    def logged(signs):
        return saved(tmp_path, OUTPUT.assign(**{"power (kW)": OUTPUT["power (kW)"] * signs}))

    run = run_of(logged(sign), **PV, data__end="2023-02-10")
    path = logged(np.where(HOURS >= "2023-02-27", -sign, sign))
    assert statuses(forecast(run, path)) == {"meter": "unreadable-usual-day"}
    with pytest.raises(InputError, match="opposite sign on 2023-02-27"):
        fl_energy.update(run, path, out=tmp_path / "update")
    assert statuses(forecast(run, logged(np.where(HOURS == "2023-02-20 12:00", -sign, sign)))) == {"meter": "ok"}


def test_a_feed_that_goes_over_to_logging_changes_is_refused(tmp_path):
    run = run_of(saved(tmp_path, OUTPUT[:900]), data__target="power", data__resample="1h", federation__rounds=1)
    seconds = np.cumsum(np.tile([3100, 7, 11, 5, 13, 9], 300))
    log = pd.DataFrame(
        {"start": HOURS[900] + pd.to_timedelta(seconds, "s"), "power (kW)": np.tile([2, 3, 2, 3, 2, 0.1], 300)}
    )
    with pytest.raises(InputError, match="is now logged when it changes"):
        fl_energy.score(run, saved(tmp_path, pd.concat([OUTPUT[:900], log])))


def test_an_issue_without_one_variable_is_old_weather(tmp_path):
    issues = [
        pd.DataFrame(
            {
                "issued": HOURS[at],
                "time": HOURS[at : at + 72],
                "ghi": OUTPUT["power (kW)"][at : at + 72] * 90 + WIND[at],
                "temperature": WIND[at : at + 72],
            }
        )
        for at in range(6, len(HOURS), 24)
    ]
    weather, path = pd.concat(issues), saved(tmp_path, OUTPUT)
    run = run_of(path, **PV, **TOMORROW, data__weather=saved(tmp_path, weather, "weather.csv"))
    assert statuses(forecast(run, path)) == {"meter": "ok"}
    saved(tmp_path, weather.assign(ghi=weather["ghi"].mask(weather["issued"] == "2023-03-01 06:00")), "weather.csv")
    assert statuses(forecast(run, path)) == {"meter": "old-weather-kept"}


def test_sites_in_different_units_are_never_added_up(tmp_path):
    frames = {"a": OUTPUT[:400], "b": OUTPUT[:400].rename(columns={"power (kW)": "power (W)"})}
    run = fl_energy.run(
        frames,
        {"data.target": "power", "methods": [], "runtime": "inline", "tracking.mode": "disabled", "out": tmp_path},
        quiet=True,
    )
    assert not (tmp_path / "summed.parquet").exists()
    with pytest.raises(InputError, match="different units"):
        fl_energy.forecast(run, frames, total=True)


@pytest.mark.parametrize(
    ("ignore", "message"), [("2023-01-01/2023-02-25", "data.ignore leaves no reading"), ("cut", "Add it, with 0")]
)
def test_an_ignore_that_cannot_work_is_named(tmp_path, ignore, message):
    with pytest.raises(InputError, match=message):
        run_of(saved(tmp_path, OUTPUT), **PV, data__ignore=ignore)
