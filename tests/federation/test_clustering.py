import numpy as np
import pytest
from sklearn.metrics import silhouette_score

import fl_energy
from fl_energy import InputError
from fl_energy.evaluation.clusters import find_clusters
from tests.fleet import quick_run, write_planted_fleet

PLANTED = {"data__kind": "load", "window": 8, "horizon": 1, "features__calendar": [], "federation__rounds": 6}


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    return write_planted_fleet(tmp_path_factory.mktemp("planted") / "data")


@pytest.mark.parametrize(
    ("method", "clustering"),
    [
        ("ffnn:fedavg", {"by": "updates"}),
        ("ffnn:pooled", {"by": "hyperparameters", "searches": 1}),
        pytest.param("ffnn:pooled", {"by": "hyperparameters"}, marks=pytest.mark.by_hand),
        ("lightgbm:boosting", {"by": "updates"}),
    ],
)
@pytest.mark.by_hand
def test_planted_groups_are_found_and_trained_apart(planted, tmp_path, method, clustering):
    chosen = [{"method": method, "label": "clustered", "clustering": clustering}]
    run = quick_run(planted, tmp_path / "all", methods=chosen, **PLANTED)
    clusters = run.methods["clustered"]["clustering"]["clusters"]
    assert clusters == {name: int(name.endswith("6")) for name in run.record["sites"]}
    assert "a-echo-6, b-echo-6, c-echo-6" in (run.path / "report.html").read_text()

    first_group = [name for name in clusters if not clusters[name]]
    apart = quick_run(planted, tmp_path / "apart", methods=[method], data__exclude=first_group, **PLANTED)
    np.testing.assert_allclose(
        *(one.predictions(label, "b-echo-6")["forecast"] for one, label in ((run, "clustered"), (apart, method))),
        rtol=1e-5,
    )
    fresh = [
        fl_energy.forecast(one, planted / "b-echo-6.csv", label) for one, label in ((run, "clustered"), (apart, method))
    ]
    np.testing.assert_allclose(fresh[0]["forecast"], fresh[1]["forecast"], rtol=1e-5)


def test_without_stable_groups_all_train_together_and_the_report_says_so(fleet, tmp_path):
    search = {"by": "hyperparameters", "searches": 2, "trials": 2, "best_trials": 1, "epochs": 1}
    chosen = [{"method": "ffnn:fedavg", "label": "clustered", "clustering": search}, "ffnn:fedavg"]
    run = quick_run(fleet, tmp_path, methods=chosen, data__kind="load")
    found = run.methods["clustered"]["clustering"]
    assert found["stable"] is False and set(found["clusters"].values()) == {0}
    np.testing.assert_array_equal(*(run.predictions(label)["forecast"] for label in ("clustered", "ffnn:fedavg")))
    assert "found no stable groups" in (run.path / "report.html").read_text()


POINTS = np.array([[0.0], [0.1], [5.0], [5.1], [0.2], [9.0]])


def test_the_best_silhouette_decides_and_a_cluster_of_one_joins_its_nearest():
    kept = find_clusters(POINTS, most=9, min_size=1, seed=0)
    assert kept.clusters == [0, 0, 1, 1, 0, 2] and list(kept.silhouettes) == [2, 3, 4, 5]
    assert max(kept.silhouettes.values()) == silhouette_score(POINTS, kept.clusters)
    assert find_clusters(POINTS, most=9, min_size=2, seed=0).clusters == [0, 0, 1, 1, 0, 1]


@pytest.mark.parametrize("signals", [POINTS[:1], POINTS[1:3], np.zeros((5, 2))])
def test_too_few_or_identical_clients_stay_together(signals):
    assert find_clusters(signals, most=9, min_size=1, seed=0).clusters == [0] * len(signals)


@pytest.mark.parametrize(
    ("space", "expected"),
    [
        ({"training.rate": [0.1, 1]}, "Unknown key 'training.rate'"),
        ({"models.lstm.lags": [1, 9]}, "more than the window"),
    ],
)
def test_a_search_space_is_checked_before_the_run(fleet, tmp_path, space, expected):
    with pytest.raises(InputError, match=expected):
        quick_run(fleet, tmp_path, clustering={"by": "hyperparameters", "space": space})
