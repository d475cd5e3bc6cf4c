"""Sums that are exact must still not give one client away."""

import json

import numpy as np
import pytest
import torch
from torch import nn

from fl_energy import InputError
from fl_energy.federation.secure.sums import SecureSums
from tests.federation.fronts import SETTINGS, fronts, run_among, written
from tests.fleet import quick_run
from tests.nodes import deploy
from tests.plugins.samples import Plain, initial_weights, registered, shared_weights

BRIEF = SETTINGS | {"federation__rounds": 1, "methods": ["ffnn:local"]}


@pytest.fixture
def totals(monkeypatch):
    """What the server has of each secure sum, by the type of its message."""
    seen, of = {}, SecureSums.of

    def overheard(self, requests, *arguments, **options):
        total = of(self, requests, *arguments, **options)
        seen.setdefault(requests[0].metadata.message_type, []).append(total.values)
        return total

    monkeypatch.setattr(SecureSums, "of", overheard)
    return seen


@pytest.fixture
def nodes(tmp_path, monkeypatch):
    """All allow `regroup`, but the first."""
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path / "home"))
    (lenient := tmp_path / "lenient.yaml").write_text("regroup: true")
    first, *others = sorted(written(fronts()[:"2023-01-20"], tmp_path / "data").iterdir())
    return [{"data": first}, *({"data": file, "policy": lenient} for file in others)]


@pytest.mark.parametrize("order", [(1, 0), (0, 1)], ids=["newcomer", "leaver"])
def test_the_others_cannot_regroup_round_a_site_that_has_not_consented(nodes, tmp_path, totals, order):
    deploy(nodes[order[0] :], tmp_path / "first", **BRIEF)
    with pytest.raises(InputError, match="rule 'regroup'"):
        deploy(nodes[order[1] :], tmp_path / "second", **BRIEF)
    assert len(totals["query.neighbours_give"]) == 1
    nodes[0]["policy"] = nodes[1]["policy"]
    deploy(nodes, tmp_path / "consenting", **BRIEF)
    deploy(nodes[1:], tmp_path / "regrouped", **BRIEF)


def test_a_sum_of_neighbours_is_on_one_grid_that_is_coarser_than_any_meter(tmp_path, totals):
    run_among(written(fronts()[:"2023-01-20"], tmp_path / "data"), tmp_path / "run", **BRIEF)
    (total,) = totals["query.neighbours_give"]
    assert (total * 64 % 1 == 0).all() and len(set(total)) > 50


def test_once_a_site_has_stopped_the_sums_of_losses_show_nothing_of_the_rest(fleet, tmp_path, totals):
    settings = {"methods": ["ffnn:local"], "training": {"patience": 1, "epochs": 30, "learning_rate": 0.05}}
    run = quick_run(fleet, tmp_path / "secure", **settings, federation__secure=True)
    plain = quick_run(fleet, tmp_path / "plain", **settings)
    sums = np.array(totals["train.alone"])
    after_a_stop = np.r_[False, sums[:-1, 2] > 0]
    assert after_a_stop.any() and (np.abs(sums[after_a_stop, :2]) > 5).all()
    assert run.history["validation_loss"].isna().tolist() == after_a_stop.tolist()
    np.testing.assert_allclose(run.metrics["nrmse"], plain.metrics["nrmse"], rtol=1e-6)


class WithSites(Plain):
    def __init__(self, shape):
        super().__init__(shape, width=16)
        self.norm, self.sites, self.column = nn.ReLU(), shape.sites, shape.site_column
        self.embedding = nn.Embedding(shape.sites + 1, 1)
        self.register_buffer("last_seen", torch.zeros(shape.sites + 1))

    def forward(self, past, ahead):
        site = (ahead[:, 0, self.column] * self.sites).round().long().clamp(0, self.sites)
        if self.training:
            self.last_seen[site[0]] = past[0, -1, 0] + 1
        return super().forward(past, ahead) + self.embedding(site)[..., None]


def test_what_only_one_site_trains_of_a_plugin_stays_out_of_the_sum(fleet, tmp_path):
    registered(WithSites)
    settings = {"methods": ["mine:fedavg"], "features__site": True, "federation__rounds": 1}
    secure, plain = (quick_run(fleet, tmp_path / str(on), **settings, federation__secure=on) for on in (True, False))
    start = initial_weights(secure, "mine:fedavg")
    summed, averaged = (shared_weights(run, "mine:fedavg") for run in (secure, plain))
    for name in start:
        assert not np.array_equal(averaged[name], start[name])
        expected = start[name] if name in ("embedding.weight", "last_seen") else averaged[name]
        np.testing.assert_allclose(summed[name], expected, atol=1e-6)
    assert any("only one site trains" in warning for warning in secure.record["warnings"])


def test_a_method_that_diverges_records_the_epsilon_of_its_rounds(fleet, tmp_path, monkeypatch):
    from fl_energy.errors import DivergedError
    from fl_energy.federation.client import participant

    train = participant.ACTIONS["train"]

    def diverging(client, request):
        if request.round == 3:
            raise DivergedError("the loss diverged.")
        return train(client, request)

    monkeypatch.setitem(participant.ACTIONS, "train", diverging)
    with pytest.raises(InputError, match=r"spent epsilon 1\.5 "):
        quick_run(fleet, tmp_path, privacy={"mode": "client-laplace", "noise": 2}, federation__rounds=5)
    entry = json.loads((tmp_path / "run.json").read_text())["methods"]["lstm:fedavg"]
    assert (entry["status"], entry["epsilon"], entry["privacy"]["releases"]) == ("failed", 3 / 2, 3)
