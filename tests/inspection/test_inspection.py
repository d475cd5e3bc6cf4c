import io

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import fl_energy
from fl_energy.cli import main
from fl_energy.data.inspection.autocorrelation import autocorrelation, partial_autocorrelation, suggested_window
from fl_energy.data.inspection.suspects import GRID, level_and_density
from tests.browser import rendered
from tests.files import clock, saved

TIMES = clock("2024-05-01", 24 * 80)


def plant(seed=0):
    rng = np.random.default_rng(seed)
    sun = np.clip(np.sin((TIMES.hour.to_numpy() - 6) / 12 * np.pi), 0, None)
    sky = np.repeat(rng.uniform(0.4, 1, 80), 24) * rng.uniform(0.9, 1, len(TIMES))
    return pd.DataFrame(
        {"power": (10 * sun * sky).round(4), "irradiance": 900 * sun * sky * rng.uniform(0.7, 1.3, len(TIMES))}, TIMES
    )


def findings(frame, **overrides):
    (found,) = fl_energy.inspect(frame, {"data.target": "power"} | overrides).findings.values()
    return found


def test_healthy_sites_raise_nothing():
    inspection = fl_energy.inspect({f"p{seed}": plant(seed) * (1 + seed) for seed in range(6)})
    assert not any(inspection.findings.values())
    assert inspection.sites.loc["p0", ["step", "readings", "gaps", "last"]].tolist() == ["1 h", 1920, 0, TIMES[-1]]


def test_gaps_duplicates_outages_and_stuck_values():
    frame = plant()
    frame.loc["2024-05-10":"2024-05-12", "power"] = 0
    frame.loc["2024-06-01 10:00":"2024-06-01 19:00", "power"] = 4.2
    frame = pd.concat([frame.drop(index=TIMES[[50, *range(1000, 1012)]]), frame[:3]])
    assert fl_energy.inspect(frame).sites.iloc[0][["missing", "gaps", "duplicates"]].tolist() == [13, 2, 3]
    assert findings(frame) == [
        "Gaps too long to fill: 1; the longest is 12 h from 2024-06-11 16:00.",
        "Suspected outages: 1; the longest is 3.5 days from 2024-05-09 18:00.",
        "Stuck values: 1; the longest is 10 h from 2024-06-01 10:00.",
    ]


def test_a_clock_that_jumps():
    frame = plant()
    (found,) = findings(pd.concat([frame[:"2024-06-09"], frame.shift(1)["2024-06-10":]]))
    assert "Suspected clock shifts: +1 h around 2024-06-10" in found


def test_weather_an_hour_off():
    (found,) = findings(plant().assign(irradiance=plant()["irradiance"].shift(-1)))
    assert "'irradiance' follows the target best 1 h earlier" in found


def test_a_known_ahead_covariate_that_gives_the_answer_away():
    part = np.random.default_rng(1).uniform(0, 9, len(TIMES))
    frame = plant().assign(
        watts=lambda table: table["power"] * 1000, used=part, sold=lambda table: table["power"] - part
    )
    assert findings(frame, **{"features.known_ahead": ["irradiance", "used"]}) == []
    for names in (["watts"], ["used", "sold"]):
        (found,) = findings(frame, **{"features.known_ahead": names})
        assert f"{names[-1]!r} all but equals the target" in found


def test_sites_that_stand_apart_by_shape_or_unit():
    fleet = {f"p{seed}": plant(seed) for seed in range(5)}
    fleet |= {
        "watts": plant(5) * 1000,
        "load": plant(6).assign(power=np.random.default_rng(0).uniform(4, 9, len(TIMES))),
    }
    found = {name: " ".join(texts) for name, texts in fl_energy.inspect(fleet).findings.items() if texts}
    assert set(found) == {"watts", "load"} and "check the unit" in found["watts"] and "density" in found["load"]


def test_the_density_is_scipys():
    values = np.random.default_rng(0).beta(2, 5, 3000)
    level, density = level_and_density(values)
    expected = stats.gaussian_kde(values / level, 0.04 / np.std(values / level, ddof=1))(GRID)
    np.testing.assert_allclose(density, expected, atol=0.02)


def test_the_suggested_window_is_the_order_of_an_autoregression():
    values = signal.lfilter([1], [1, -0.5, 0, 0, 0, -0.3], np.random.default_rng(0).normal(size=20_000))
    correlations = autocorrelation(values, 30)
    assert correlations[3] == pytest.approx(pd.Series(values).autocorr(3), abs=0.001)
    assert partial_autocorrelation(correlations)[5] == pytest.approx(0.3, abs=0.02)
    assert suggested_window(correlations, len(values), longest=26) == 5


def test_csv_prints_readings_as_read_in_utc(tmp_path, capsys):
    path = saved(tmp_path, "Zeit;kWh\n13.07.2024 12:00;\n13.07.2024 10:00:07;1,5\n")
    assert main(["inspect", str(path), "--timezone", "Europe/Berlin", "--csv"]) == 0
    assert capsys.readouterr().out == "time,value\n2024-07-13T08:00:07+00:00,1.5\n2024-07-13T10:00:00+00:00,\n"


def test_csv_does_not_pick_a_column(tmp_path, capsys):
    assert main(["inspect", str(saved(tmp_path, plant().reset_index())), "--csv"]) == 2
    assert "Set --target to one of 'power', 'irradiance'" in capsys.readouterr().err


def test_an_unusable_site_is_named_and_the_others_are_still_shown(tmp_path, capsys):
    saved(tmp_path, plant().reset_index(), "good.csv")
    saved(tmp_path, "nothing here", "bad.csv")
    assert main(["inspect", str(tmp_path), "--out", str(tmp_path / "page.html")]) == 2
    printed = capsys.readouterr()
    assert "1,920" in printed.out and "Site 'bad' cannot be used" in printed.err
    assert "<b>bad</b> cannot be used" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_names_stay_text_in_the_terminal_the_page_and_the_csv(tmp_path, capsys):
    names = ["=HYPERLINK(1)", "[/red]<img src=x onerror=alert(1)>"]
    table = pd.concat(plant().reset_index().assign(site=name) for name in names).rename(columns={"power": "<b>kW</b>"})
    command = ["inspect", str(saved(tmp_path, table)), "--target", "<b>"]
    assert main([*command, "--out", str(tmp_path / "page.html")]) == 0
    assert names[1] in capsys.readouterr().out
    dom, console = rendered(tmp_path / "page.html", tmp_path / "profile")
    assert console == [] and dom.count('class="chart js-plotly-plot"') == 4
    assert "&lt;b&gt;kW&lt;/b&gt;</text>" in dom and "&lt;img src=x onerror=alert(1)&gt;</text>" in dom
    assert main([*command, "--csv"]) == 0
    assert set(pd.read_csv(io.StringIO(capsys.readouterr().out))["site"]) == {"'" + names[0], names[1]}
