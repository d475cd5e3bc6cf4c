import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.config.data_settings import CleaningSettings
from fl_energy.data.features.input_columns import holiday_flags
from fl_energy.data.quality.cleaning import fill_gaps
from tests.fleet import edit_csv, prepared_sites, quick_experiment, quick_run

NAN = np.nan


@pytest.mark.parametrize(
    ("fill", "expected"),
    [("forward", [1, 1]), ("neighbour-mean", [4, 4]), ("interpolate", [3, 5]), ("none", [NAN, NAN])],
)
def test_only_gaps_up_to_the_stated_length_are_filled(fill, expected):
    filled = fill_gaps(np.array([1, NAN, NAN, 7, NAN, NAN, NAN, 2, NAN]), CleaningSettings(fill=fill, max_gap=2))
    np.testing.assert_array_equal(filled, [1, *expected, 7, NAN, NAN, NAN, 2, NAN])


@pytest.mark.parametrize("fill", ["forward", "neighbour-mean", "interpolate"])
def test_no_filled_input_draws_on_a_reading_after_the_origin(own_fleet, fill):
    def inputs_by_origin():
        site = prepared_sites(quick_experiment(own_fleet, cleaning__fill=fill, cleaning__cap_sd=9))[1]["alder"]
        assert site.summary()["counts"]["filled"] == 2
        return dict(zip(site.test.origins, site.test.inputs(slice(None))[0].tolist(), strict=True))

    edit_csv(
        own_fleet / "site0.csv", lambda table: table.assign(power=table["power"].mask(table.index.isin([442, 443])))
    )
    before = inputs_by_origin()
    edit_csv(own_fleet / "site0.csv", lambda table: table.assign(power=table["power"] + (table.index >= 444)))
    after = inputs_by_origin()
    assert min(origin for origin in before if before[origin] != after[origin]) == 444


def test_capping_is_fitted_on_training_and_leaves_scores_alone_unless_told(fleet, tmp_path):
    readings = pd.read_csv(fleet / "site0.csv")["power"]
    cap = readings[:336].mean() + readings[:336].std(ddof=0)
    site = prepared_sites(quick_experiment(fleet, cleaning__cap_sd=1))[1]["alder"]
    assert site.features.profile.target.high == pytest.approx(cap)
    assert site.summary()["counts"]["capped"] == (readings > cap).sum()
    for told, highest in ((False, readings[384:].max()), (True, cap)):
        run = quick_run(fleet / "site0.csv", tmp_path / str(told), cleaning={"cap_sd": 1, "score_capped": told})
        assert run.predictions()["actual"].max() == pytest.approx(highest)


@pytest.mark.parametrize("kind", ["pv", None], ids=["by the sun", "by the readings"])
def test_nights_can_be_left_out_even_where_the_inverter_is_silent(own_fleet, tmp_path, kind):
    edit_csv(
        own_fleet / "site0.csv",
        lambda table: table.assign(power=table["power"].where(table["time"].dt.hour.between(5, 19))),
    )
    run = quick_run(own_fleet / "site0.csv", tmp_path / "run", data__kind=kind, cleaning__skip_nights=True, horizon=24)
    hours = set(run.predictions().query("lead == 1")["time"].dt.hour)
    assert set(range(7, 18)) <= hours <= set(range(5, 20))
    assert run.record["sites"]["alder"]["counts"]["nights_left_out"] > 150
    assert (
        np.isfinite(run.history["train_loss"]).all() and "Nights are left out" in (run.path / "report.html").read_text()
    )


def test_holidays_go_by_the_local_day_and_region():
    times = pd.to_datetime(["2024-04-24 23:30Z", "2024-04-25 23:30Z"])
    assert holiday_flags(times.tz_convert("Europe/Lisbon"), "pt").tolist() == [1, 0]
    epiphany = pd.to_datetime(["2024-01-06"])
    assert [holiday_flags(epiphany, region)[0] for region in ("DE-BY", "DE-BE")] == [1, 0]
    with pytest.raises(InputError, match=r"features\.holidays"):
        holiday_flags(epiphany, "Atlantis")


def test_angles_holidays_and_counters_reach_the_model_and_a_fresh_forecast(tmp_path):
    times = pd.date_range("2024-04-15", periods=400, freq="h")
    use = np.random.default_rng(0).uniform(1, 2, 400)
    frame = pd.DataFrame({"meter kWh": use.cumsum(), "wind dir": np.arange(400) * 37 % 360}, times)
    settings = quick_experiment(
        None, out=tmp_path / "run", data__target="meter", data__kind=None, data__timezone=None, features__holidays="PT"
    )
    run = fl_energy.run(settings, data={"a/b": frame}, quiet=True)
    assert run.record["layout"]["angles"] == ["wind dir"] and run.predictions()["actual"].between(1, 2).all()
    fresh = fl_energy.forecast(run, {"a/b": frame[385:390]}, "lstm:fedavg")
    scored = run.predictions("lstm:fedavg").query("origin == @times[389]")
    np.testing.assert_allclose(fresh["forecast"], scored["forecast"], atol=1e-5)
