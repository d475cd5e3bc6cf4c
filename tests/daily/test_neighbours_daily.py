"""--neighbours after the run: forecasts, scores, updates, and the morning's sum among nodes."""

import numpy as np
import pytest

import fl_energy
from fl_energy import InputError, RunError
from fl_energy.cli import main
from tests.federation.fronts import SETTINGS, fronts, run_among, written
from tests.fleet import statuses
from tests.nodes import deploy

TABLE, METHOD = fronts(), "ffnn:local"
IN_THE_TEST, END = "2023-02-01 09:00", "2023-02-04"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("neighbours")
    return run_among(written(TABLE[:END], folder / "data"), folder / "run", methods=[METHOD])


def beside_the_test(run, method, forecast):
    return forecast.merge(
        run.predictions(method), on=["site", "time", "lead"], suffixes=("", " tested"), validate="1:1"
    )


def test_a_forecast_and_a_score_are_those_of_the_backtest(run, tmp_path):
    forecast = fl_energy.forecast(run, written(TABLE[:IN_THE_TEST].tail(30), tmp_path / "then"), METHOD)
    both = beside_the_test(run, METHOD, forecast)
    assert len(both) == 8 and set(forecast["status"]) == {"ok"}
    np.testing.assert_allclose(both["forecast"], both["forecast tested"], rtol=1e-6)
    later = fl_energy.forecast(run, written(TABLE, tmp_path / "all"), METHOD, now=IN_THE_TEST)
    np.testing.assert_allclose(later["forecast"], forecast["forecast"], rtol=1e-6)

    score = fl_energy.score(run, written(TABLE[:END], tmp_path / "same"), METHOD)
    both = beside_the_test(run, METHOD, score.predictions.query("method == @METHOD"))
    assert len(both) == len(run.predictions(METHOD))
    np.testing.assert_allclose(both["forecast"], both["forecast tested"], rtol=1e-6)


def test_with_too_few_neighbours_a_site_forecasts_alone_and_says_so(run, tmp_path):
    forecast = fl_energy.forecast(run, written(TABLE[:IN_THE_TEST][["s0", "s3"]], tmp_path / "two"), METHOD)
    both = beside_the_test(run, f"{METHOD} (no neighbours)", forecast.query("site in ['s0', 's3']"))
    assert statuses(both) == dict.fromkeys(["s0", "s3"], "no-neighbours-alone")
    np.testing.assert_allclose(both["forecast"], both["forecast tested"], rtol=1e-6)


def test_an_update_keeps_the_neighbours_and_the_model_without_them(run, tmp_path):
    data = written(TABLE.join(fronts(1, prefix="new")), tmp_path / "data")
    updated = fl_energy.update(run, data, out=tmp_path / "updated", quiet=True)
    assert set(fl_energy.forecast(updated, data, METHOD)["status"]) == {"ok"}
    assert {METHOD, f"{METHOD} (no neighbours)"} <= set(updated.metrics.query("site == 'new0'")["method"])
    with pytest.raises(InputError, match="works out the mean itself"):
        fl_energy.neighbours(run)


@pytest.mark.by_hand
def test_a_fleet_that_has_grown_into_groups_keeps_its_inputs_and_a_new_run_sees_each_group(run, tmp_path):
    table = TABLE.join([fronts(7, seed, f"new{seed}") for seed in (1, 2)])
    data = written(table, tmp_path / "data")
    updated = fl_energy.update(run, data, out=tmp_path / "updated", quiet=True)
    fresh = run_among(data, tmp_path / "fresh", methods=[METHOD], federation__rounds=1)
    assert [one.record["layout"]["neighbours"] for one in (run, updated, fresh)] == [1, 1, 4]
    assert set(fl_energy.forecast(updated, data, METHOD)["status"]) == {"ok"}
    both = beside_the_test(fresh, METHOD, fl_energy.forecast(fresh, data, METHOD, now="2023-02-08 09:00"))
    assert len(both) == 36
    np.testing.assert_allclose(both["forecast"], both["forecast tested"], rtol=1e-6)


@pytest.fixture
def nodes(tmp_path, monkeypatch):
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    return [{"data": file} for file in sorted(written(TABLE[:END], tmp_path / "data").iterdir())]


def test_nodes_get_the_mornings_mean_by_a_secure_sum(run, nodes, tmp_path, capsys):
    deploy(nodes, tmp_path / "run", **SETTINGS | {"methods": [METHOD]})
    (folder,) = (tmp_path / "home").glob("runs/*/s3-*")

    def at_the_node():
        return fl_energy.forecast(folder, tmp_path / "data" / "s3.csv", METHOD)

    def morning(until, present):
        written(TABLE[:until], tmp_path / "data")
        assert statuses(at_the_node()) == {"s3": "no-neighbours-alone"}
        deploy(present, tmp_path / "run", task="neighbours")
        pooled = fl_energy.forecast(
            run, written(TABLE[:until][[one["data"].stem for one in present]], tmp_path / until), METHOD
        )
        assert statuses(at_the_node()) == {"s3": "ok"}
        np.testing.assert_allclose(at_the_node()["forecast"], pooled.query("site == 's3'")["forecast"], rtol=1e-5)

    morning("2023-02-05", nodes)
    morning("2023-02-06", nodes[1:])
    with pytest.raises(RunError, match=r"only 2 of .* it takes 3"):
        morning("2023-02-07", nodes[2:])
    morning("2023-02-08", nodes)
    assert main(["ledger"]) == 0 and "the sum of their scaled readings" in capsys.readouterr().out


def test_a_node_keeps_its_readings_out_of_two_sums_that_could_be_differenced(nodes, tmp_path):
    settings = SETTINGS | {"federation__rounds": 1}
    deploy(nodes, tmp_path / "first", **settings)
    deploy(nodes, tmp_path / "again", **settings)
    with pytest.raises(InputError, match="rule 'regroup'"):
        deploy(nodes[1:], tmp_path / "fewer", **settings)


@pytest.mark.parametrize(
    ("policy", "rule"),
    [("schemes: [local]", "schemes"), ("smallest_group: 4", "smallest_group"), ("budget: 9", "budget")],
)
def test_a_policy_keeps_a_site_out_of_the_mean(nodes, tmp_path, wiretap, policy, rule):
    (tmp_path / "home" / "policy.yaml").write_text(policy)
    with pytest.raises(InputError, match=f"rule '{rule}'"):
        deploy(nodes, tmp_path / "run", **SETTINGS)
    assert not wiretap
