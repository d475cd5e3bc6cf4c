"""Whole runs with --secure."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fl_energy
from fl_energy import InputError
from fl_energy.federation.secure.handshake import MASKED
from fl_energy.runs.paths import RunPaths
from fl_energy.storage import Snapshot
from tests.fleet import assert_same_results, flat, methods, quick_run, write_fleet
from tests.nodes import deploy
from tests.plugins.samples import TCN
from tests.test_resume import interrupt_at_checkpoint

SUMMED = [
    *(f"ffnn:{scheme}" for scheme in ("local", "fedavg", "fedprox", "fedadam", "finetune", "ditto")),
    "lightgbm:local",
    "lightgbm:param-averaging",
]
SECURE = {"federation__secure": True}


def shared_weights(run, label):
    return flat(*Snapshot.load(RunPaths(run.path).shared_model(label)).groups.values())


def test_every_scheme_of_sums_gives_the_plain_result_and_the_server_hears_only_noise(fleet, tmp_path, wiretap):
    plain = quick_run(fleet, tmp_path / "plain", methods=SUMMED)
    bare = {kind for kind, _, reply, _ in wiretap if reply.arrays or "values" in reply.facts}
    wiretap.clear()
    secure = quick_run(fleet, tmp_path / "secure", methods=SUMMED, **SECURE)
    pd.testing.assert_frame_equal(plain.metrics, secure.metrics, rtol=1e-3, atol=1e-4)
    losses = [run.history.filter(like="loss") for run in (plain, secure)]
    pd.testing.assert_frame_equal(*losses, rtol=1e-4, atol=1e-6)

    unmasked = {
        (kind, key) for kind, _, reply, _ in wiretap for key in [*reply.numbers, *reply.arrays] if key != MASKED
    }
    assert unmasked == {("evaluate.score", "seconds"), ("evaluate.score", "windows")}
    assert not any("values" in reply.facts for _, _, reply, _ in wiretap)
    assert {kind for kind, _, reply, _ in wiretap if reply.arrays} >= bare > set()
    by_site = {kind for kind, _, reply, _ in wiretap if reply.facts.get("sites")}
    assert all("score" in kind or kind.startswith("query") for kind in by_site)
    uploads = [reply.arrays[MASKED] for _, _, reply, _ in wiretap if reply.arrays]
    long, short = (
        [one for one in uploads if one.size > 100],
        np.concatenate([one for one in uploads if one.size <= 100]),
    )
    # Masks are never seeded, so these fail by chance once in ten million runs.
    for upload in [*long, short, long[0] - long[1], long[0] - long[3]]:
        assert stats.kstest(upload / 2.0**64, "uniform").pvalue > 1e-10
        assert stats.chisquare(np.bincount(upload.view(np.uint8) >> 4, minlength=16)).pvalue > 1e-10
    assert "only in secure sums" in (secure.path / "report.html").read_text()


def test_a_secure_round_is_flowers_fedavg_to_the_resolution(fleet, tmp_path):
    runs = (quick_run(fleet, tmp_path / str(on), federation={"rounds": 1, "secure": on}) for on in (False, True))
    np.testing.assert_allclose(*(shared_weights(run, "lstm:fedavg") for run in runs), rtol=2.0**-22, atol=2.0**-24)


def test_a_round_with_a_dropout_is_the_plain_round_of_the_others(fleet, tmp_path, outages):
    outages.add(("birch", 2))
    plain, secure = (
        quick_run(fleet, tmp_path / str(on), methods=methods("fault-tolerant"), federation__secure=on)
        for on in (False, True)
    )
    np.testing.assert_allclose(*(shared_weights(run, "lstm:fault-tolerant") for run in (plain, secure)), atol=1e-5)
    pd.testing.assert_frame_equal(
        *(run.history.drop(columns=["seconds"]).iloc[:, :5] for run in (plain, secure)), rtol=1e-4
    )


@pytest.mark.parametrize("secure", [False, True])
def test_a_round_that_changes_nothing_is_told_even_after_a_resume(
    fleet, tmp_path, outages, monkeypatch, capsys, secure
):
    outages.update({("alder", 1), ("birch", 1), ("birch", 2)})
    interrupt_at_checkpoint(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        quick_run(fleet, tmp_path, methods=methods("fault-tolerant"), federation__secure=secure)
    assert fl_energy.resume(tmp_path).methods["lstm:fault-tolerant"]["void_rounds"] == [1]
    assert "1 of its rounds had too few replies" in " ".join("".join(capsys.readouterr()).split())
    assert "too few replies, and changed nothing: 1." in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("privacy", [{}, {"epsilon": 8, "adaptive": True, "repeatable": True}])
def test_a_resumed_run_equals_an_unbroken_one(fleet, tmp_path, monkeypatch, privacy):
    settings = {"methods": ["ffnn:ditto"], "privacy": privacy} | SECURE
    whole = quick_run(fleet, tmp_path / "whole", **settings)
    interrupt_at_checkpoint(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        quick_run(fleet, tmp_path / "broken", **settings)
    # The traffic differs, as keys are dealt again.
    resumed = fl_energy.resume(tmp_path / "broken", quiet=True)
    pd.testing.assert_frame_equal(whole.predictions(), resumed.predictions(), check_exact=True)


@pytest.mark.by_hand
def test_refits_a_plug_in_and_an_update_work(tmp_path):
    data, runs = write_fleet(tmp_path / "data", days=30), []
    settings = {"methods": ["tcn:fedavg"], "plugins": [TCN], "data__end": "2023-03-28", "federation__rounds": 2}
    settings |= {"split__by": "calendar", "split__refit": "3d", "federation__refit_rounds": 1}
    for on in (False, True):
        old = quick_run(data, tmp_path / f"old{on}", federation__secure=on, **settings)
        runs.append(fl_energy.update(old, data, overrides={"plugins": [TCN]}, out=tmp_path / f"new{on}", quiet=True))
    pd.testing.assert_frame_equal(*(run.metrics for run in runs), rtol=1e-3, atol=1e-4)
    assert runs[1].config.federation.secure


def test_a_sum_of_one_client_is_refused(fleet, tmp_path):
    with pytest.raises(InputError, match="sum of one client"):
        quick_run(fleet, tmp_path / "run", federation__fraction=0.3, **SECURE)


@pytest.fixture
def nodes(fleet, tmp_path, monkeypatch):
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path))
    return [{"data": fleet / f"site{number}.csv"} for number in range(3)]


@pytest.mark.parametrize(
    ("policy", "settings", "rule"),
    [
        ("secure: true", {}, "secure"),
        ("secure: true", {"methods": ["lightgbm:boosting"]}, "secure"),
        ("smallest_group: 4", SECURE, "smallest_group"),
        ("smallest_group: 3", SECURE | {"federation__tolerate": True}, "smallest_group"),
        ("budget: 10", SECURE | {"privacy": {"epsilon": 4}}, "modes"),
    ],
)
def test_a_policy_can_demand_sums_and_their_size(nodes, tmp_path, wiretap, policy, settings, rule):
    (tmp_path / "policy.yaml").write_text(policy)
    with pytest.raises(InputError, match=f"rule '{rule}'"):
        deploy(nodes, tmp_path / "run", **settings)
    assert not any(reply.arrays for _, _, reply, _ in wiretap)


def test_sites_that_distrust_the_server_take_part_with_shares_of_noise(nodes, tmp_path):
    (tmp_path / "policy.yaml").write_text("{smallest_group: 3, budget: 5}")
    deploy(nodes, tmp_path / "run", methods=["ffnn:fedavg"], privacy={"epsilon": 4}, **SECURE)
    ledger = fl_energy.ledger()
    assert "noisy weights in a secure sum" in set(ledger.messages["kind"])
    assert list(ledger.epsilon.values()) == pytest.approx([4] * 3, rel=1e-3)


@pytest.mark.by_hand
@pytest.mark.parametrize("runtime", ["ray", "flower"])
def test_runtimes_agree_with_inline(fleet, tmp_path, runtime):
    settings = {
        "methods": methods("fedavg", "ditto"),
        "features": {"neighbours": True, "fewest_neighbours": 3},
    } | SECURE
    runs = (quick_run(fleet, tmp_path / name, runtime=name, **settings) for name in ("inline", runtime))
    assert_same_results(*runs, rtol=1e-4, atol=1e-5)
