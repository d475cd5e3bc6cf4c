"""--neighbours in a run: what the means are, when they count, and who is in a group."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fl_energy
from fl_energy import InputError
from fl_energy.config.data_settings import FeatureSettings
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.data.features.neighbour_means import Slots
from fl_energy.federation.neighbours.groups import nearest_groups, on_the_globe, regions_of, sketch_of
from fl_energy.federation.secure.handshake import MASKED
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import load_profile
from fl_energy.runs.stored_neighbours import load_mean, load_regions
from fl_energy.search.trial_scheduler import describe_trial
from fl_energy.workflows.trial_worker import TrialWorker
from tests.federation.fronts import SETTINGS, fronts, run_among, written
from tests.fleet import quick_experiment
from tests.test_resume import interrupt_at_checkpoint

HOUR = 3_600_000_000
CONVENTIONS = st.sampled_from(["start", "end", None])


def test_trees_and_networks_gain_where_the_weather_comes_late_and_the_report_says_so(tmp_path):
    settings = {"methods": ["lightgbm:local", "ffnn:local", "ffnn:fedavg"], "horizon": 1, "federation__rounds": 8}
    data = written(fronts(), tmp_path / "data")
    run = run_among(data, tmp_path / "run", **settings)
    errors = run.metrics.query("site == 's3'").set_index("method")["rmse"]
    for model in ("lightgbm", "ffnn"):
        assert errors[f"{model}:local"] < 0.6 * errors[f"{model}:local (no neighbours)"]
    page = (run.path / "report.html").read_text()
    assert "Disclosed to the server" in page and "no gain to speak of" not in page

    plain = run_among(data, tmp_path / "plain", **settings | {"features": {}, "methods": ["lightgbm:local"]})
    alone = run.predictions("lightgbm:local (no neighbours)")["forecast"]
    np.testing.assert_array_equal(alone, plain.predictions("lightgbm:local")["forecast"])


def test_sites_that_have_nothing_in_common_are_told_so(tmp_path):
    table = pd.concat([fronts(1, seed, f"s{seed}") for seed in range(3)], axis=1)
    assert (
        "no gain to speak of"
        in (run_among(written(table, tmp_path / "data"), tmp_path / "run").path / "report.html").read_text()
    )


def test_groups_follow_the_weather_and_their_means_are_those_of_pandas(tmp_path, wiretap):
    """The names are dealt so that they tell nothing. At some hours one group has too few, and at some both."""
    east, west = (fronts(7, seed).iloc[:, :6].add_suffix(side) for seed, side in enumerate("ew"))
    east.iloc[100:110, :4] = west.iloc[105:120, :4] = east.iloc[200:210, 0] = np.nan
    table = pd.concat([east, west], axis=1)
    run = run_among(written(table, tmp_path / "data"), tmp_path / "run", federation__rounds=1)
    paths = RunPaths(run.path)
    (region,) = load_regions(paths)
    assert sorted(region.groups) == [list(east), list(west)] and region.formed_by == "sketches"

    scaled = table.apply(lambda power: load_profile(paths.profile(power.name)).target.scale(power.to_numpy()))
    scaled = (scaled * 64).round() / 64
    given = pd.concat([scaled[list(one)].where(one.count(axis=1) >= 3, axis=0) for one in (east, west)], axis=1)
    for name, own, other in (("s0e", east, west), ("s5w", west, east)):
        expected = [given[[one for one in among if one != name]].mean(axis=1) for among in (table, own, other, [])]
        assert np.isnan(expected[0]).sum() == 5
        np.testing.assert_allclose(load_mean(paths.neighbours(name)).values, expected, atol=1e-6)
    sent = {key for kind, _, reply, _ in wiretap if "neighbours" in kind for key in reply.arrays}
    assert sent == {MASKED, "sketch"}


@pytest.mark.parametrize("delay", [None, "2h"])
def test_a_reading_moves_no_forecast_of_another_site_before_it_has_arrived(tmp_path, delay):
    """Across zones and both ends of an interval. The table's stamps are ends, in UTC."""
    changed_at, runs = pd.Timestamp("2023-02-08 12:00", tz="UTC"), []
    ways = {
        "s0": ("Asia/Tokyo", "start"),
        "s1": ("UTC", "end"),
        "s2": ("America/Lima", "end"),
        "s3": ("Europe/Rome", "start"),
    }
    for name, factor in (("same", 1), ("changed", 1.1)):
        table, folder = fronts().tz_localize("UTC"), tmp_path / name
        table.loc[changed_at:, "s0"] *= factor
        for site, (zone, stamps) in ways.items():
            own = table[[site]].shift(-(stamps == "start"), freq="h").tz_convert(zone).tz_localize(None)
            written(own.rename_axis(f"interval {stamps}"), folder)
        rows = [{"site": site, "file": f"{site}.csv", "timezone": zone} for site, (zone, _) in ways.items()]
        pd.DataFrame(rows).to_csv(folder / "sites.csv", index=False)
        settings = {"methods": ["ffnn:local"], "horizon": 1, "data__timezone": None, "delay": delay}
        runs.append(run_among(folder, tmp_path / f"{name} run", **settings))
    same, changed = (run.predictions("ffnn:local").query("site != 's0'") for run in runs)
    moved = same[same["forecast"] != changed["forecast"]]
    for site, first in pd.to_datetime(moved["time"], utc=True).groupby(moved["site"]).min().items():
        # The interval that is forecast begins when the reading has arrived.
        begins = first - pd.Timedelta(hours=int(ways[site][1] == "end"))
        assert begins == changed_at + pd.Timedelta(delay or 0)
    assert moved["site"].nunique() == 3


@given(st.integers(0, 3), st.integers(0, 3), st.integers(-9, 9), CONVENTIONS, CONVENTIONS, st.booleans(), st.booleans())
def test_on_any_clocks_a_reading_that_is_seen_is_over(phase, other_phase, hours, own, other, own_starts, other_starts):
    """Phases are quarters of an hour. Sites that all leave their convention open are taken to share one."""
    origin, stamp = 100 * HOUR + phase * HOUR // 4, (100 + hours) * HOUR + other_phase * HOUR // 4
    slots = Slots.shared_by(HOUR, [(origin, own), (stamp, other)])
    own_starts = own == "start" if own else own_starts
    other_starts = other == "start" if other else other_starts if own else own_starts
    seen = slots.given_in(np.array(stamp), other) <= slots.seen_from(np.array(origin), own)
    age = origin + own_starts * HOUR - (stamp + other_starts * HOUR)
    assert age >= 0 if seen else age < 3 * HOUR


@given(st.integers(5, 400), st.integers(10, 60))
def test_groups_never_overlap_and_none_is_too_small(count, largest):
    points = {f"c{number}": point for number, point in enumerate(np.random.default_rng(count).normal(size=(count, 3)))}
    regions = regions_of(points, FeatureSettings(largest_region=largest))
    groups = [group for region in regions for group in region]
    assert sorted(name for group in groups for name in group) == sorted(points)
    assert min(map(len, groups)) >= 5 and max(sum(map(len, region)) for region in regions) <= largest


def test_coordinates_keep_neighbours_together_across_the_date_line():
    east = {f"{number:02}": 179.5 if number % 4 == 0 else -179.5 if number % 2 == 0 else 170 for number in range(20)}
    (region,) = regions_of({name: on_the_globe([-17, one]) for name, one in east.items()}, FeatureSettings())
    assert sorted(region) == [list(east)[::2], list(east)[1::2]]


def test_a_site_sees_the_two_other_groups_that_are_nearest_to_itself():
    points = {"a": 0, "b": 9, "c": 11, "d": 20, "e": 45}
    nearest = nearest_groups([["a"], ["b", "c"], ["d"], ["e"]], {name: np.array([x]) for name, x in points.items()})
    assert nearest == {"a": [1, 2], "b": [0, 2], "c": [2, 0], "d": [1, 0], "e": [2, 1]}


def test_a_sketch_has_no_sign_that_rests_on_a_few_readings():
    readings = np.random.default_rng(0).uniform(size=400)
    assert not sketch_of([(0, readings)], HOUR, 127).any() and set(sketch_of([(0, readings)], HOUR, 31)) == {-1, 1}


def test_a_trial_of_a_study_is_the_run_that_it_stands_for(tmp_path):
    settings, worker = SETTINGS | {"methods": ["ffnn:fedavg"], "federation__secure": True}, TrialWorker(Parcel())
    data = written(fronts(3), tmp_path / "data")
    without, seeing = (
        list(worker(describe_trial(quick_experiment(data, **settings), {"features.neighbours": on}, 1)))[-1]["scores"][
            "nrmse"
        ]
        for on in (False, True)
    )
    assert (
        without
        != seeing
        == pytest.approx(run_among(data, tmp_path / "run", **settings).methods["ffnn:fedavg"]["validation_nrmse"])
    )


@pytest.mark.by_hand
def test_a_run_with_an_ensemble_and_refits_resumes(tmp_path, monkeypatch):
    data = written(fronts(3), tmp_path / "data")
    settings = {
        "methods": ["ffnn:fedavg", "lightgbm:boosting", "ensemble"],
        "split__refit": "5d",
        "federation__refit_rounds": 1,
    }
    whole = run_among(data, tmp_path / "whole", **settings)
    interrupt_at_checkpoint(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        run_among(data, tmp_path / "broken", **settings)
    pd.testing.assert_frame_equal(whole.predictions(), fl_energy.resume(tmp_path / "broken", quiet=True).predictions())


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"methods": ["ffnn:fedavg"], "privacy__epsilon": 8}, "takes no noise"),
        ({"features__fewest_neighbours": 5}, "would hide too little"),
        ({"features__fewest_neighbours": 2}, "fewest_neighbours"),
        ({"window": 0}, "not even the neighbours'"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, settings, reason):
    with pytest.raises(InputError, match=reason):
        run_among(written(fronts(), tmp_path / "data"), tmp_path / "run", **settings)
