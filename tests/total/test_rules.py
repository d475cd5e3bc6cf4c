from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import fl_energy
from fl_energy.config.data_settings import PriceSettings, as_formula
from fl_energy.federation.total.gathering import _members_by_time
from fl_energy.federation.total.giving import Ready
from fl_energy.forecasting.community.prices import Prices
from fl_energy.forecasting.community.recent_errors import error_quantiles
from fl_energy.forecasting.community.total_clock import TotalClock

LEVELS = np.array([0.1, 0.5, 0.9])


def clock(zone=None, stamps="start", kind="load", step="1h"):
    settings = fl_energy.load_experiment({"issue": "10:00", "deliver": "tomorrow", "data": {"kind": kind}})
    return TotalClock(
        pd.Timestamp("2023-01-01", tz=zone and "UTC"), pd.Timedelta(step), zone, stamps, settings.preparation()
    )


def rows_of(own, first, last):
    return own.rows(*(pd.Timestamp(one, tz=own.tick.tz) for one in (first, last)))


def test_quantiles_find_the_deviation_of_each_time_of_day_and_see_no_later_error():
    rows = rows_of(clock(), "2023-01-01", "2024-01-01")
    rows = rows.assign(hour=rows["time"].dt.hour, day=rows["origin"].factorize()[0], reach=0)
    deviation = 2 + np.sin(rows["hour"].to_numpy() / 24 * 2 * np.pi)
    errors = np.random.default_rng(0).normal(1, deviation)
    found, informed = error_quantiles(rows.assign(error=errors), LEVELS)
    assert not informed[: 3 * 24].any() and informed[6 * 24 :].all()
    late = (rows["day"] > 60).to_numpy()
    known = norm.ppf(LEVELS, 1, deviation[late, None])
    assert (
        np.abs(
            pd.DataFrame((found[late] - known) / deviation[late, None]).groupby(rows["hour"][late].to_numpy()).mean()
        ).max(axis=None)
        < 0.2
    )
    assert ((found[:, 0] < errors) & (errors < found[:, 2]))[late].mean() == pytest.approx(0.8, abs=0.01)
    cut = pd.Timestamp("2023-06-01 10:00")
    changed, _ = error_quantiles(rows.assign(error=np.where(rows["time"] >= cut, 99, errors)), LEVELS)
    assert np.array_equal(changed[rows["origin"] <= cut], found[rows["origin"] <= cut])


@pytest.mark.parametrize(("kind", "level"), [("load", 0.75), ("net", 0.75), ("pv", 0.25), ("wind", 0.25)])
def test_a_plant_is_short_below_its_bid_and_a_load_above(kind, level):
    own = clock(kind=kind)
    assert Prices(PriceSettings(short=3, long=1), own).of(rows_of(own, "2023-02-01", "2023-02-02"))[
        "level"
    ].unique() == [level]


@pytest.mark.parametrize(("short", "long", "level"), [(-1, -1, 0.5), (0, 0, 0.5), (1, -1, 0.95), (-1, 1, 0.05)])
def test_prices_that_are_no_costs(short, long, level):
    priced = Prices(PriceSettings(short=short, long=long), clock()).of(rows_of(clock(), "2023-02-01", "2023-02-02"))
    assert priced[["above", "below", "level"]].drop_duplicates().to_numpy().tolist() == [[short, long, level]]


@pytest.mark.parametrize(
    ("step", "stamps", "expected"), [("30min", "end", [0, 0, 1, 1]), ("2h", "start", [0.5, 2.5, 4.5, 6.5])]
)
def test_hourly_prices_meet_shorter_and_longer_steps_and_keep_their_local_hour(tmp_path, step, stamps, expected):
    starts = pd.date_range("2023-03-01", "2023-04-05", freq="h", tz="Europe/Lisbon")
    written = starts + pd.Timedelta(hours=int(stamps == "end"))
    pd.DataFrame({"time": written, "short": starts.hour, "long": 10}).to_csv(tmp_path / "p.csv", index=False)
    own = clock("Europe/Lisbon", stamps, step=step)
    prices = Prices(PriceSettings(file=tmp_path / "p.csv"), own)
    assert list(prices.of(rows_of(own, "2023-03-10", "2023-03-11"))["above"][:4]) == expected
    if stamps == "end":
        after_the_change = prices.of(rows_of(own, "2023-03-28", "2023-03-29"))[8:]
        assert list(after_the_change["level"]) == pytest.approx(list(after_the_change.eval("above / (above + 10)")))


@given(st.lists(st.tuples(st.sampled_from("+-"), st.from_regex(r"[a-z]+([ _-][a-z]+)?", fullmatch=True)), min_size=1))
def test_a_formula_reads_back(terms):
    formula = as_formula("first" + "".join(f" {sign} {name}" for sign, name in terms))
    assert [formula.add[1:], formula.subtract] == [[name for own, name in terms if own == sign] for sign in "+-"]


@given(st.lists(st.tuples(st.sets(st.sampled_from("abcde"), min_size=3), st.integers(0, 8)), max_size=8))
def test_whoever_is_away_no_site_is_ever_summed_with_two_sets_at_one_time(mornings):
    sites = {name: SimpleNamespace(client=name) for name in "abcde"}
    community, summed = SimpleNamespace(sites=sites, clock=SimpleNamespace(step=pd.Timedelta(1, "us"))), set()
    for present, first in mornings:
        earlier = {
            name: [(list(them), [(time, time + 1)]) for them, time in summed if name in them] for name in present
        }
        ready = {name: Ready(newest={name: None}, earlier={name: earlier[name]}) for name in present}
        times = np.arange(first, first + 3)
        chosen = _members_by_time(community, ready, list(sites), times)
        assert all({*members} <= present for members in chosen)
        new = {(members, int(time)) for members, own in chosen.items() for time in times[own]}
        assert {time for _, time in new} >= {*times} - {time for _, time in summed}
        summed |= new
    places = [(name, time) for members, time in summed for name in members]
    assert len(places) == len({*places})
