import logging

import pandas as pd
import pytest
import torch

import fl_energy
from fl_energy import InputError
from tests.fleet import SITES, quick_run
from tests.marks import by_hand
from tests.plugins.samples import EXAMPLES
from tests.test_resume import assert_resumes

SCAFFOLD = {"methods": ["ffnn:my-scaffold"], "plugins": [EXAMPLES / "my_scaffold.py"], "training__optimizer": "sgd"}


def own(**hooks):
    fl_energy.algorithm("mine")(type("Mine", (fl_energy.Algorithm,), hooks))
    return {"methods": ["ffnn:mine"]}


def test_with_no_method_of_its_own_it_is_fedavg(fleet, tmp_path):
    own()
    run = quick_run(fleet, tmp_path, methods=["ffnn:fedavg", "ffnn:mine"])
    assert run.predictions("ffnn:mine")["forecast"].tolist() == pytest.approx(
        run.predictions("ffnn:fedavg")["forecast"].tolist(), abs=1e-4
    )


def test_each_site_has_its_own_state_also_over_rounds_that_it_sits_out(fleet, tmp_path):
    seen = []

    def on_round_start(self, site):
        site.state["turns"] = [*site.state.get("turns", []), [site.name, site.round]]
        self.count = getattr(self, "count", 0) + 1
        seen.append((site.name, site.round, site.state["turns"], self.count))

    quick_run(fleet, tmp_path, federation__fraction=0.7, federation__rounds=5, **own(on_round_start=on_round_start))
    real = [one for one in seen if one[0] in SITES]
    assert len(real) == 10
    for name, number, turns, count in real:
        assert turns == [[name, past] for other, past, *_ in real if other == name and past <= number] and count == 1


def test_what_it_sends_is_counted_and_what_it_logs_is_kept_but_not_from_the_check(fleet, tmp_path, capsys, caplog):
    def on_round_end(self, site):
        print("at", site.name)
        logging.getLogger("mine").warning("at %s", site.name)
        site.log("letters", len(site.name) + site.round)
        return {"load": torch.ones(10_000)}

    own(on_round_end=on_round_end, aggregate=lambda self, server: server.log("mean", server.means["load"].mean()))
    rounds = dict([*quick_run(fleet, tmp_path, methods=["ffnn:fedavg", "ffnn:mine"]).history.groupby("method")])
    assert rounds["ffnn:mine"]["algorithm/letters"].tolist() == [6, 7, 8]
    assert rounds["ffnn:mine"]["algorithm/mean"].tolist() == [1, 1, 1]
    more = rounds["ffnn:mine"]["bytes_up"].to_numpy() - rounds["ffnn:fedavg"]["bytes_up"].to_numpy()
    assert more == pytest.approx([3 * 40_000] * 3, rel=0.02)
    assert "at alder" in (heard := capsys.readouterr().out + caplog.text) and "made-up" not in heard


@pytest.mark.parametrize(
    ("hooks", "settings", "reason"),
    [
        ({"stays": lambda self, name: True}, {}, "some parameter must travel"),
        ({"on_round_end": lambda self, site: [1]}, {}, "must be a dict of tensors"),
        ({"on_round_end": lambda self, site: {"x": torch.ones(site.round)}}, {}, "the same names and shapes"),
        ({"on_round_start": lambda self, site: site.state.update(x=print)}, {}, r"site\.state may hold only"),
        ({"aggregate": lambda self, server: server.update.clear()}, {}, "must keep its names and shapes"),
        ({"on_round_begin": lambda self, site: None}, {}, "nothing would call"),
        ({"on_round_start": lambda self, site: setattr(site, "learning_rate", 0.0)}, {}, "only there to be read"),
        ({"on_round_start": lambda self, site: setattr(site.model, "count", 1)}, {}, "which sites share"),
        ({"aggregate": lambda self, server: server.weights.clear()}, {}, "changes server.weights"),
        ({"on_before_step": lambda self, site: 1 / 0}, {}, "fails in on_before_step"),
        ({"on_round_end": lambda self, site: {"x": torch.ones(1)}}, {"privacy__epsilon": 8}, "no privacy guarantee"),
        ({"on_before_step": lambda self, site: None}, {"training__optimizer": "pso"}, "takes its own steps"),
    ],
)
def test_a_broken_rule_is_named_before_training(fleet, tmp_path, wiretap, hooks, settings, reason):
    with pytest.raises(InputError, match=reason):
        quick_run(fleet, tmp_path / "run", **own(**hooks), **settings)
    assert not any(kind == "train" for kind, *_ in wiretap)


@pytest.mark.parametrize("other", [{"federation__secure": True}, *by_hand({"runtime": "ray"})])
def test_scaffold_as_a_plug_in_gives_the_same_numbers_anywhere(fleet, tmp_path, other):
    runs = quick_run(fleet, tmp_path / "one", **SCAFFOLD), quick_run(fleet, tmp_path / "other", **SCAFFOLD | other)
    pd.testing.assert_frame_equal(*(run.predictions() for run in runs), atol=1e-4)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ffnn:scaffold", {"federation__compression": "top-k"}),
        ("ffnn:fedbuff", {"devices": {"speed": 100, "speed_spread": 4, "bandwidth": 1, "away": 0.3, "away_for": 5}}),
        ("ffnn:fedper", {}),
        *by_hand(
            ("ffnn:fedper", {"privacy": {"epsilon": 8, "repeatable": True}, "federation__compression": "top-k"}),
            ("ffnn:multi-krum", {"faults": {"attack": "scale", "attackers": 0.3}, "devices": {"speed": 9}}),
        ),
    ],
)
def test_states_and_clocks_survive_a_resume(fleet, tmp_path, monkeypatch, method, options):
    assert_resumes(fleet, tmp_path, monkeypatch, method, 3, federation__rounds=5, **options)


def test_a_strategy_may_keep_a_name_that_a_built_in_scheme_has_since_taken(fleet, tmp_path):
    from flwr.serverapp.strategy import FedMedian

    for name in ("mine", "krum", "scaffold", "fedbuff"):
        fl_energy.strategy(name)(lambda: FedMedian())
    run = quick_run(fleet, tmp_path, methods=["ffnn:mine", "ffnn:krum", "ffnn:scaffold", "ffnn:fedbuff"])
    assert run.summary().filter(like="ffnn", axis=0)["nrmse"].nunique() == 1


def test_a_layer_is_frozen_at_one_site_only(fleet, tmp_path):
    def start(self, site):
        first = next(site.model.parameters())
        site.log("free", float(first.requires_grad_(first.requires_grad and site.name != "alder").requires_grad))

    history = quick_run(fleet, tmp_path, **own(on_round_start=start)).history
    assert history["algorithm/free"].dropna().tolist() == pytest.approx([2 / 3] * 3)
