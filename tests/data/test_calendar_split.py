"""No shared model trains on days on which another site is tested, or the verdict says so."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fl_energy
from fl_energy import InputError
from fl_energy.config.data_settings import Preparation
from fl_energy.data.windows.split import Extent, calendar_cuts, split_series
from tests.files import clock, saved, series_of
from tests.fleet import assert_same_results, edit_csv, quick_experiment, quick_run
from tests.test_resume import interrupt_at_checkpoint

CALENDAR = {"split": {}, "data__kind": "load"}


def sites_from(folder, **first_days):
    """Forty days each, from these days of January."""
    folder.mkdir()
    for name, day in first_days.items():
        times = clock(pd.Timestamp("2022-12-31") + pd.Timedelta(days=day), 40 * 24)
        power = 2 + np.sin(times.hour / 4) + np.random.default_rng(day).random(len(times))
        saved(folder, pd.DataFrame({"time": times, "power": power}), f"{name}.csv")
    return folder


def starts(run):
    return {name: [period[0][:13] for period in site["periods"].values()] for name, site in run.record["sites"].items()}


@pytest.mark.parametrize(
    ("split", "validation", "test"),
    [
        # They share the 20 days from 21 January.
        ({}, "2023-02-04T00", "2023-02-06T00"),
        ({"train": "10d", "validation": 0.25}, "2023-01-31T00", "2023-02-05T00"),
        ({"train": "2023-02-01"}, "2023-02-01T00", "2023-02-04T00"),
        ({"train": 0.5, "validation": "2023-02-03"}, "2023-01-31T00", "2023-02-03T00"),
    ],
)
def test_all_sites_are_cut_at_the_same_times_and_keep_all_their_readings(tmp_path, split, validation, test):
    run = quick_run(sites_from(tmp_path / "data", a=1, b=21), tmp_path / "run", **CALENDAR | {"split": split})
    assert starts(run) == {"a": ["2023-01-01T00", validation, test], "b": ["2023-01-21T00", validation, test]}
    assert run.predictions(site="b")["time"].max() == pd.Timestamp("2023-03-01 23:00Z")
    assert "not split on one calendar" not in (run.path / "report.html").read_text()
    assert len(run.datamodule("b").val_dataloader().dataset) == run.record["sites"]["b"]["windows"]["validation"]


@pytest.mark.parametrize(("by", "moves"), [("calendar", False), ("site", True)])
def test_another_sites_readings_of_the_test_days_do_not_move_a_forecast(tmp_path, by, moves):
    data, settings = sites_from(tmp_path / "data", a=1, b=21), CALENDAR | {"split": {"by": by}}
    before = quick_run(data, tmp_path / "before", **settings)
    tested_from = pd.Timestamp(before.record["sites"]["a"]["periods"]["test"][0]).tz_localize(None)
    edit_csv(data / "b.csv", lambda table: table.assign(power=table["power"].mask(table["time"] >= tested_from, 2.5)))
    after = quick_run(data, tmp_path / "after", **settings)
    assert before.predictions(site="a").equals(after.predictions(site="a")) != moves


@pytest.mark.parametrize(
    ("later", "settings", "warns"),
    [
        (38, {}, True),
        (90, {"seeds": [0, 1]}, True),
        (21, {"split": {"by": "site"}}, True),
        (2, {"split": {"by": "site"}}, False),
        (38, {"methods": "lstm:local"}, False),
    ],
)
def test_the_verdict_warns_where_training_reaches_into_anothers_test(tmp_path, capsys, later, settings, warns):
    data = sites_from(tmp_path / "data", a=1, b=later)
    run = fl_energy.run(quick_experiment(data, out=tmp_path / "run", **CALENDAR | settings))
    verdict = (run.path / "report.html").read_text().partition('class="verdict"')[2].partition("</div>")[0]
    for text in (verdict, capsys.readouterr().out, run._repr_html_()):
        assert ("not split on one calendar" in text) == warns


def test_inputs_are_chosen_on_the_calendars_training_period(tmp_path):
    data = sites_from(tmp_path / "data", a=1, b=21)
    for name, varies_from in (("a", "2023-01-01"), ("b", "2023-02-10")):
        noise = np.random.default_rng(0).random(40 * 24)
        edit_csv(data / f"{name}.csv", lambda table, n=noise, t=varies_from: table.assign(x=n * (table["time"] >= t)))
    assert quick_run(data, tmp_path / "run", **CALENDAR).record["layout"]["past_only"] == []


def test_it_resumes_and_a_newcomer_has_a_calendar_of_its_own(tmp_path, monkeypatch):
    data = sites_from(tmp_path / "data", a=1, b=21)
    unbroken = quick_run(data, tmp_path / "unbroken", **CALENDAR)
    interrupt_at_checkpoint(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        quick_run(data, tmp_path / "broken", **CALENDAR)
    assert_same_results(unbroken, fl_energy.resume(tmp_path / "broken", quiet=True))
    joined = fl_energy.join(unbroken, sites_from(tmp_path / "new", c=60), None, {"out": tmp_path / "j"}, quiet=True)
    assert starts(joined) == {"c": ["2023-03-01T00", "2023-03-29T00", "2023-04-02T00"]}


@pytest.mark.parametrize(
    ("data", "first_of_validation"),
    [
        ({}, "2023-03-28 00:00"),
        ({"stamps": "end"}, "2023-03-28 01:00"),
        ({"timezone": "Europe/Berlin"}, "2023-03-27 22:00Z"),
    ],
)
def test_a_day_is_local_and_takes_the_readings_that_belong_to_it(tmp_path, data, first_of_validation):
    times = clock("2023-03-20", 400)
    stamps = times.tz_localize("UTC") if "timezone" in data else times
    file = saved(tmp_path, pd.DataFrame({"time": stamps, "power": np.sin(np.arange(400))}))
    (tmp_path / "e.yaml").write_text("split: {train: 2023-03-28}")
    settings = fl_energy.load_experiment(tmp_path / "e.yaml").split
    series = series_of(file, split__train=settings.train, **{f"data__{key}": value for key, value in data.items()})
    assert series.times[split_series(series, settings).validation.start] == pd.Timestamp(first_of_validation)


@pytest.mark.parametrize(
    ("split", "expected"),
    [
        ({"train": "2023-02-30"}, "or a day such as"),
        ({"train": "2023-02-01", "validation": "2023-02-01"}, "must be the later one"),
        ({"train": "2023-01-10"}, "Site 'b' cannot be used: .* nothing before 2023-01-10 can train"),
        ({"train": "2023-02-20"}, "Site 'a' cannot be used: .* is too short"),
    ],
)
def test_days_that_cannot_be_had(tmp_path, split, expected):
    with pytest.raises(InputError, match=expected):
        quick_run(sites_from(tmp_path / "data", a=1, b=21), tmp_path / "run", **CALENDAR | {"split": split})


@given(st.lists(st.tuples(st.integers(0, 3000), st.integers(200, 5000)), min_size=2, max_size=5), st.floats(0.1, 0.9))
def test_cuts_leave_every_site_all_three_periods(spans, share):
    midnight, plain = pd.Timestamp("2023-01-01"), {"step_seconds": 1800, "zone": None, "convention": None}
    extents = [Extent(first=midnight + pd.Timedelta(minutes=17 * late), steps=steps, **plain) for late, steps in spans]
    cuts = calendar_cuts(extents, Preparation(split={"train": share}))
    for one in extents if cuts else ():
        assert 24 < one.steps_before(cuts.validation) < one.steps_before(cuts.test) < one.steps
