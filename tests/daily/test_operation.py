"""Operation as a whole: sixty mornings on real plants, and the recipe in the docs."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fl_energy
from tests.fleet import statuses, write_fleet
from tests.weather.stand_in import open_meteo, write_sites

DAY, HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)
PLANTS, FIRST = ("pv1", "pv3", "pv6"), pd.Timestamp("2021-03-01", tz="Europe/Lisbon")
RADIATION = "shortwave_radiation (W/m²)"


def last(count, value):
    return lambda table: table.assign(energy=table["energy"].mask(table.index > table.index[-1] - count, value))


# By morning: the plant, which of its two files, the change, and the word that the status must begin with.
FAULTS = {
    3: ("pv1", 0, lambda table: table.drop(table.index[-9:-2]), "gap"),
    9: ("pv3", 0, lambda table: table.head(-72), "stale"),
    13: ("pv6", 0, lambda table: None, "missing"),
    17: ("pv1", 0, last(30, 0.0), "flatline"),
    22: ("pv3", 0, last(12, 3.3), "flatline"),
    27: ("pv6", 0, last(1, 65535.0), "impossible"),
    34: ("pv1", 0, lambda table: "\0\0\0", "unreadable"),
    38: ("pv3", 1, lambda table: None, "no-weather"),
    44: ("pv6", 1, lambda table: table[table["issued"] < table["issued"].max() - DAY], "no-weather"),
    52: ("pv1", 1, lambda table: table[table["issued"] < table["issued"].max()], "old-weather"),
}


def plant_tables(real_data):
    """Measured radiation stands in for a forecast, issued each midnight for three days."""
    source, tables = real_data / "pv-portugal", {}
    catalog = pd.read_csv(source / "sites.csv").set_index("site").loc[list(PLANTS)]
    issues = pd.date_range("2021-01-01", "2021-05-05", tz="UTC").repeat(72)
    leads = np.resize(np.arange(1, 73), len(issues))
    for name, row in catalog.iterrows():
        readings = fl_energy.readings(
            source / row["file"], {"data.target": "Produced", "data.timezone": "Europe/Lisbon"}
        )
        sun = fl_energy.readings(source / row["weather"], {"data.target": RADIATION, "data.timezone": "UTC"})
        radiation = sun.set_index("time")["value"][issues + leads * HOUR].to_numpy()
        readings = readings[readings["time"] >= issues[0]].rename(columns={"value": "energy"})
        tables[name] = readings, pd.DataFrame({"issued": issues, "lead": leads, "radiation": radiation})
    return catalog.assign(weather=[f"weather-{name}.csv" for name in PLANTS]), tables


def write_morning(folder, catalog, tables, now, fault=None):
    catalog.to_csv(folder / "sites.csv")
    for name, (readings, weather) in tables.items():
        files = [readings[readings["time"] <= now], weather[weather["issued"] <= now]]
        if fault and fault[0] == name:
            files[fault[1]] = fault[2](files[fault[1]])
        for path, content in zip((folder / f"{name}.csv", folder / f"weather-{name}.csv"), files, strict=True):
            path.unlink(missing_ok=True)
            if content is not None:
                path.write_text(content if isinstance(content, str) else content.to_csv(index=False))
    return folder


@pytest.mark.slow
@pytest.mark.by_hand
def test_sixty_mornings_on_real_plants(real_data, tmp_path):
    catalog, tables = plant_tables(real_data)
    data = {"path": write_morning(tmp_path, catalog, tables, FIRST), "target": "energy", "kind": "pv"}
    settings = {"issue": "10:00", "deliver": "tomorrow", "quantiles": [0.1, 0.9], "methods": "lightgbm:boosting"}
    settings |= {"data": data | {"timezone": "Europe/Lisbon", "stamps": "end"}, "runtime": "inline"}
    quick = {"federation.rounds": 6, "tracking.mode": "disabled", "out": tmp_path / "runs" / "first"}
    first = run = fl_energy.run(settings, quick, quiet=True)
    issued = []
    for morning in range(60):
        now, fault = FIRST + pd.DateOffset(days=morning, hour=10), FAULTS.get(morning)
        rows = fl_energy.forecast(run, write_morning(tmp_path, catalog, tables, now, fault))
        issued.append(rows)
        hours = 23 if f"{now:%m-%d}" == "03-27" else 24
        assert rows.groupby("site").size().to_dict() == dict.fromkeys(PLANTS, hours)
        assert set(rows["origin"]) == {now} and np.isfinite(rows[["forecast", "q0.1", "q0.9"]]).all(axis=None)
        assert (rows["forecast"] <= rows["site"].map(catalog["capacity"])).all()
        for site, status in statuses(rows).items():
            assert status.startswith(fault[3] if fault and fault[0] == site else "ok"), (morning, site)
        if morning % 7 == 6:
            run = fl_energy.update(run, tmp_path, out=tmp_path / "runs" / str(morning), quiet=True)
    write_morning(tmp_path, catalog, tables, now + 2 * DAY)
    score, left_alone = fl_energy.score(run, tmp_path, forecasts=issued), fl_energy.score(first, tmp_path)
    errors = score.summary()["nrmse"]
    assert len(score.predictions) == sum(map(len, issued)) and not score.drifted
    assert errors.idxmin() == "issued" and errors["issued"] < left_alone.summary()["nrmse"].iloc[0]


@pytest.mark.slow
@pytest.mark.by_hand
def test_the_recipe_runs(tmp_path, request):
    source, readings = write_fleet(tmp_path / "source", days=45), tmp_path / "readings"
    once, *routine = re.findall(
        r"```sh\n(.*?)```", (Path(__file__).parents[2] / "docs" / "operators" / "daily.md").read_text(), re.DOTALL
    )
    flags = "--runtime inline --rounds 2 --set tracking.mode=disabled --set pretrained.model=amazon/chronos-bolt-tiny"
    request.addfinalizer((stack := ExitStack()).close)
    fetching = f"--url {stack.enter_context(open_meteo()).url} --from 2023-03-05 --to $today"
    quick = (
        f'fl-energy() {{ command fl-energy "$@" $(case $1 in run) echo {flags};; weather) echo {fetching};; esac); }}'
    )
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "today": "2023-04-15"}
    readings.mkdir()
    write_sites(readings, {"plant0": (40, 0), "plant1": (40.2, 0)})
    for days, script in ((34, once), (45, "".join(routine))):
        for number in range(2):
            table = pd.read_csv(source / f"site{number}.csv").head(24 * days).set_axis(["time", "energy"], axis=1)
            table.assign(time=table["time"] + "Z").to_csv(readings / f"plant{number}.csv", index=False)
        subprocess.run(["bash", "-ec", f"{quick}\n{script}"], cwd=tmp_path, env=environment, check=True)
    issued = pd.read_csv(tmp_path / "issued" / "2023-04-15.csv")
    assert statuses(issued) == dict.fromkeys(["plant0", "plant1"], "ok")
    assert issued["time"][0] == "2023-04-16T01:00:00+01:00"
    assert pd.read_csv(tmp_path / "scores" / "latest" / "by_site.csv")["n"].eq(24).all()
    assert fl_energy.open_run(tmp_path / "runs" / "current").stored.updated
