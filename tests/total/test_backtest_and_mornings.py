"""The total of simulated sites, against sums and costs that are worked out here."""

import shutil

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from tests.deployment.hub import SETTINGS, day, write_home
from tests.fleet import assert_same_results, edit_csv, statuses

GROUPS = {"ash": "east", "box": "east", "elm": "east", "fir": "west", "oak": "west", "yew": "west"}
TOTALS = ["total", "total:east", "total:west"]
WITH_TOTAL = {
    "total": True,
    "prices.short": 0.09,
    "prices.long": 0.03,
    "methods": ["lightgbm:local"],
    "climatology": False,
}


def write_community(folder, until, groups=GROUPS):
    for name in groups:
        write_home(folder / f"{name}.csv", until)
    rows = [f"{name},{name}.csv,{group}\n" for name, group in groups.items()]
    (folder / "sites.csv").write_text("site,file,group\n" + "".join(rows))
    return folder


def run_on(data, out, **overrides):
    own = {"out": out, "runtime": "inline", "split.train": "25d", "split.validation": "15d", "federation.rounds": 2}
    return fl_energy.run(SETTINGS, WITH_TOTAL | own | overrides, data=data, quiet=True)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("community")
    return run_on(write_community(folder / "data", 60), folder / "run")


@pytest.fixture
def later(tmp_path):
    return write_community(tmp_path / "later", 74)


def cost(bid, actual):
    return float((0.09 * np.maximum(actual - bid, 0) + 0.03 * np.maximum(bid - actual, 0)).sum())


def of(table, site):
    return table[table["site"] == site].reset_index(drop=True)


def test_sites_add_up_to_subtotals_and_total_and_the_means_over_sites_stay_theirs(run):
    rows = run.predictions("lightgbm:local")
    for name, members in zip(TOTALS, (list(GROUPS), list(GROUPS)[:3], list(GROUPS)[3:]), strict=True):
        summed = rows[rows["site"].isin(members)].groupby("time")[["actual", "forecast"]].sum()
        pd.testing.assert_frame_equal(of(rows, name).set_index("time")[["actual", "forecast"]], summed)
    assert set(run.metrics["site"]) == {*GROUPS, *TOTALS} and set(run.site_metrics["site"]) == set(GROUPS)
    assert rows["bid"].notna().equals(rows["site"].isin(TOTALS))
    assert "every site settling alone" in (run.path / "report.html").read_text() and run.plot("total").data


def test_costs_follow_from_the_rows(run):
    rows, told = (
        run.predictions("lightgbm:local"),
        run.total.set_index(["method", "site"]).loc["lightgbm:local", "total"],
    )
    total, homes = of(rows, "total"), rows[rows["site"].isin(GROUPS)]
    readings = sum(pd.read_csv(run.config.data.path / f"{name}.csv", index_col=0)["load"] for name in GROUPS)
    last_week = readings.loc[(total["time"] - pd.Timedelta(days=7)).dt.strftime("%Y-%m-%d %H:%M:%S")].to_numpy()
    # The normal scores of 0.75 and 0.9.
    own_bids = homes["q0.5"] + (homes["q0.9"] - homes["q0.5"]) * 0.6744898 / 1.2815516
    expected = [cost(bid, total["actual"]) for bid in (total["bid"], total["forecast"], last_week)]
    assert list(told[["cost", "cost_point", "cost_last_week"]]) == pytest.approx(expected)
    assert told["cost_alone"] == pytest.approx(cost(own_bids, homes["actual"]))
    assert (total["q0.5"] <= total["bid"]).all() and (total["bid"] <= total["q0.9"]).all()


def test_a_morning_within_the_test_equals_the_backtest_from_the_readings_up_to_then(run, tmp_path):
    morning = fl_energy.forecast(run, write_community(tmp_path, 52), now=day(52))
    tested = run.predictions("lightgbm:local", "total").query("origin == @morning.origin[0]")
    columns = ["time", "forecast", "q0.1", "q0.9", "bid"]
    pd.testing.assert_frame_equal(of(morning, "total")[columns], tested[columns].reset_index(drop=True))
    assert set(morning["status"]) == {"ok"}


def test_score_replays_the_mornings_and_scores_those_that_were_issued(run, later, tmp_path):
    files = [tmp_path / f"{number}.{ending}" for number, ending in ((66, "csv"), (70, "json"))]
    for file in files * 2:
        assert (
            main(["forecast", str(run.path), "--data", str(later), "--now", day(int(file.stem)), "--out", str(file)])
            == 0
        )
    replayed = fl_energy.score(run, later, out=tmp_path / "score")
    issued = fl_energy.score(run, later, forecasts=files)
    own = of(issued.predictions, "total")
    same = of(replayed.predictions, "total").merge(own[["origin", "time"]])
    assert len(own) == 48 and list(own["bid"]) == pytest.approx(list(same["bid"]))
    assert issued.total.query("method == 'issued' and site == 'total'")["cost"].item() == pytest.approx(
        cost(own["bid"], own["actual"])
    )
    assert set(pd.read_csv(tmp_path / "score" / "by_site.csv")["site"]) == {*GROUPS, *TOTALS}
    sites = replayed.by_site.query("method == 'lightgbm:local' and site not in @TOTALS")
    assert replayed.summary().loc["lightgbm:local", "nrmse"] == pytest.approx(sites["nrmse"].mean())


def test_the_interval_follows_the_errors_since_the_run(run, later):
    calm = of(fl_energy.forecast(run, later, now=day(74)), "total")
    # Errors that all sites have alike, and that their last days do not show.
    shocks = np.repeat(np.resize([0.6, -0.2], 10), 24)
    for name in GROUPS:
        edit_csv(later / f"{name}.csv", lambda table: table.assign(load=table["load"] + np.pad(shocks, (61 * 24, 82))))
    shaken = of(fl_energy.forecast(run, later, now=day(74)), "total")
    assert (shaken["q0.9"] - shaken["forecast"]).mean() > 1.5 * (calm["q0.9"] - calm["forecast"]).mean()


def test_silent_homes_widen_it_and_below_a_quorum_it_is_its_usual_day(run, later):
    whole = of(fl_energy.forecast(run, later, now=day(74)), "total")
    for name in ("ash", "box"):
        write_home(later / f"{name}.csv", 72)
    told = fl_energy.forecast(run, later, now=day(74))
    assert [statuses(told)[name] for name in TOTALS] == ["silent-stood-in", "no-quorum-usual-day", "ok"]
    total = of(told, "total")
    assert (total["q0.9"] - total["q0.1"]).mean() > (whole["q0.9"] - whole["q0.1"]).mean()
    assert list(total["forecast"]) == pytest.approx(
        list(told[told["site"].isin(GROUPS)].groupby("time")["forecast"].sum())
    )
    east = sum(pd.read_csv(later / f"{name}.csv")["load"] for name in ("ash", "box", "elm")).dropna()
    usual = east[-21 * 24 :].groupby(lambda row: row % 24).mean()
    assert list(of(told, "total:east")["forecast"]) == pytest.approx(list(usual))
    with pytest.raises(InputError, match="With strict"):
        fl_energy.forecast(run, later, now=day(74), strict=True)


def test_secure_sums_give_the_same_total_and_no_reply_has_a_homes_numbers(run, tmp_path, wiretap):
    secure = run_on(run.config.data.path, tmp_path / "secure", **{"federation.secure": True})
    pd.testing.assert_frame_equal(secure.predictions(site="total"), run.predictions(site="total"), atol=1e-4)
    replies = [reply for kind, _, reply, _ in wiretap if kind.startswith("query.total")]
    assert {name for reply in replies for name in reply.arrays} == {"masked"}
    assert all(
        np.median(np.abs(one.view(np.int64) / 2**24)) > 1e9 for reply in replies for one in reply.arrays.values()
    )


def test_an_update_keeps_the_errors_when_a_home_leaves(run, later, tmp_path):
    updated = fl_energy.update(run, later, overrides={"data.exclude": ["yew"]}, out=tmp_path / "new", quiet=True)
    told = fl_energy.forecast(updated, later, now=day(74))
    assert set(told["status"]) == {"ok"} and "yew" not in statuses(told)
    assert of(told, "total")["forecast"].sum() == pytest.approx(told[told["site"].isin(GROUPS)]["forecast"].sum())
    assert pd.read_parquet(updated.path / "total" / "sums.parquet")["origin"].nunique() > 35
    assert {*updated.total["n"]} == {*updated.site_metrics["n"]}


def test_new_groups_wait_for_an_update_and_say_so(run, tmp_path, caplog):
    fl_energy.forecast(run, write_community(tmp_path, 61, GROUPS | {"ash": "west"}))
    assert "gives 'ash' another group" in caplog.text


def test_plants_quantiles_stay_near_their_best_so_far(run, tmp_path):
    rows = run_on(run.config.data.path, tmp_path, quantiles=[0.001, 0.999], **{"data.kind": "wind"}).predictions(
        site="total"
    )
    best = sum(pd.read_csv(run.config.data.path / f"{name}.csv")["load"] for name in GROUPS).max()
    assert rows["q0.999"].max() <= 1.15 * best and rows["q0.001"].min() >= 0


def test_a_bid_rests_on_earlier_prices_alone_and_a_morning_goes_on_without_them(run, tmp_path, later, caplog):
    times = pd.date_range("2023-03-01", periods=24 * 60 + 10, freq="h")
    prices = pd.DataFrame({"time": times, "short": np.where(times.hour < 12, 0.09, 0.01), "long": 0.03})
    prices.loc[prices["time"] >= day(50), "long"] = -5
    prices.drop(range(24 * 55, 24 * 56)).to_csv(file := tmp_path / "prices.csv", index=False)
    priced = run_on(run.config.data.path, tmp_path / "run", prices={"file": file}, quantiles=[0.25, 0.5, 0.75])
    rows = priced.predictions("lightgbm:local", "total")
    early = rows[rows["origin"] <= pd.Timestamp(day(50), tz="UTC")]
    assert list(early["bid"]) == pytest.approx(list(early["q0.75"].where(early["time"].dt.hour < 12, early["q0.25"])))
    late = rows[rows["origin"] > pd.Timestamp(day(53), tz="UTC")]
    assert (late["bid"] > late["q0.75"]).all() and (priced.total["n"] - priced.total["n_priced"] == 24).all()
    file.unlink()
    assert statuses(fl_energy.forecast(priced, later))["total"] == "no-prices-kept" and "prices.csv" in caplog.text


@pytest.mark.slow
@pytest.mark.by_hand
def test_a_study_minimises_the_cost(run, tmp_path):
    experiment = run.config.model_dump(mode="json", exclude={"out"})
    study = {"experiment": experiment, "space": {"window": [4, 24]}, "searcher": "grid", "objective": "cost"}
    found = fl_energy.tune(study | {"out": tmp_path}, quiet=True)
    assert found.trials["value"].nunique() == 2 and len(found.best_run.total)


@pytest.mark.parametrize(
    ("change", "overrides", "cause"),
    [
        (("fir,fir.csv,west", "fir,fir.csv,east"), {"federation.secure": True}, "group 'west' has 2 client"),
        (("ash,", "total,"), {}, "named 'total'"),
        (None, {"total": False}, "add total"),
        (None, {"quantiles": [0.5]}, "two quantiles"),
        (None, {"prices": {"short": 1}}, "give both"),
        (None, {"prices": {"file": "none.csv"}}, "none.csv"),
    ],
)
def test_what_cannot_be_summed_is_refused_before_training(run, tmp_path, change, overrides, cause):
    data = shutil.copytree(run.config.data.path, tmp_path / "data")
    (data / "sites.csv").write_text((data / "sites.csv").read_text().replace(*change or ("", "")))
    with pytest.raises(InputError, match=cause):
        run_on(data, tmp_path / "run", **overrides)
    assert not (tmp_path / "run").exists()


def test_sites_in_other_units_are_not_added_up(tmp_path):
    data = write_community(tmp_path / "data", 60)
    for name, unit in (("ash", "kWh"), ("box", "Wh")):
        edit_csv(data / f"{name}.csv", lambda table, unit=unit: table.rename(columns={"load": f"load ({unit})"}))
    with pytest.raises(InputError, match="different units"):
        run_on(data, tmp_path / "run")


def test_a_run_that_stops_while_it_sums_resumes_to_the_same_total(run, tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("fl_energy.tracking.recorder.Recorder.gather_predictions", stop)
        run_on(run.config.data.path, tmp_path)
    assert_same_results(fl_energy.resume(tmp_path, quiet=True), run)


@pytest.mark.by_hand
@pytest.mark.parametrize("others", [{"features.neighbours": True}, {"privacy.epsilon": 8, "methods": ["ffnn:fedavg"]}])
def test_it_adds_up_beside_neighbours_and_privacy(run, later, tmp_path, others):
    beside = run_on(run.config.data.path, tmp_path / "run", **others)
    told = fl_energy.forecast(beside, later)
    assert of(told, "total")["forecast"].sum() == pytest.approx(told[told["site"].isin(GROUPS)]["forecast"].sum())
    assert statuses(told)["total"] == "ok" and len(fl_energy.score(beside, later).total)
    assert any("No epsilon covers the total" in one for one in beside.record["warnings"]) == beside.config.is_private
