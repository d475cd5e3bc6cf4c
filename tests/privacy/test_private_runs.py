import math

import numpy as np
import pytest
import torch

import fl_energy
from fl_energy import InputError
from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.federation.aggregation import steps
from fl_energy.models.networks.network import batch_of
from fl_energy.privacy.noise import Noise
from fl_energy.runs.paths import RunPaths
from fl_energy.training.networks.dp_sgd import train_privately
from fl_energy.training.networks.learner import Epoch, Learner
from tests.federation.heard import rounds_heard
from tests.fleet import edit_csv, methods, quick_experiment, quick_run
from tests.test_resume import interrupt_at_checkpoint
from tests.training.test_training import WINDOWS, model_with

# Enough weights to measure a spread.
WIDE = {"methods": ["ffnn:fedavg"], "models__ffnn__dense": [128, 64], "federation__rounds": 2}


def bounded(update, bound, order=2):
    return update * min(1, bound / np.linalg.norm(update, order))


def test_the_server_clips_weighs_equally_and_adds_the_stated_noise(fleet, tmp_path, wiretap, outages):
    outages.add(("birch", 1))
    quick_run(fleet, tmp_path, privacy={"noise": 0.02, "clip": 0.05}, federation__tolerate=True, **WIDE)
    first, second = rounds_heard(wiretap)
    updates = [bounded(weights - first["sent"], 0.05) for weights, _ in first["replies"].values()]
    noise = second["sent"] - first["sent"] - sum(updates) / 3
    assert len(updates) == 2 and noise.std() == pytest.approx(0.02 * 2 * 0.05 / 3, rel=0.04)


def test_other_readings_at_one_site_move_the_aggregate_within_the_sensitivity(own_fleet, tmp_path, wiretap, outages):
    outages.add(("birch", 1))
    released = []
    for name in ("one", "other"):
        wiretap.clear()
        # The same noise both times, so that it cancels.
        privacy = {"noise": 1, "clip": 0.05, "repeatable": True}
        quick_run(own_fleet, tmp_path / name, privacy=privacy, federation__tolerate=True, **WIDE)
        released.append(rounds_heard(wiretap)[1]["sent"])
        edit_csv(own_fleet / "site2.csv", lambda table: table.assign(power=table["power"].to_numpy()[::-1] ** 3)[:200])
    assert 0.2 < np.linalg.norm(released[0] - released[1]) / (2 * 0.05 / 3) <= 1


@pytest.mark.parametrize(("mode", "spread"), [("client-gaussian", 1), ("client-laplace", 2**0.5)])
def test_clients_add_the_stated_noise_before_anything_leaves(fleet, tmp_path, wiretap, mode, spread):
    quick_run(fleet, tmp_path, privacy={"mode": mode, "noise": 0.5, "clip": 0.01}, **WIDE)
    first = rounds_heard(wiretap)[0]
    for weights, count in first["replies"].values():
        assert count == 1 and np.std(weights - first["sent"]) == pytest.approx(spread * 0.5 * 2 * 0.01, rel=0.06)


def test_dp_sgd_clips_each_window_and_adds_the_stated_noise():
    model = model_with(optimizer="sgd", learning_rate=1)
    by_hand = []
    for window in range(len(WINDOWS)):
        past, ahead, targets = batch_of(WINDOWS, slice(window, window + 1))
        loss = model.loss.mean(model.module(past, ahead), targets)
        gradient = torch.cat([part.flatten() for part in torch.autograd.grad(loss, list(model.ordered.values()))])
        by_hand.append(bounded(gradient.numpy(), 0.5))
    settings, steps = PrivacySettings(repeatable=True), []
    for multiplier in (0, 2):
        learner = Learner(model, WINDOWS, model.initial, 0, model.initial)
        train_privately([Epoch(learner, 1, 0)], 1.0, 0.5, multiplier, 1, Noise(settings, 0))
        steps.append(model.initial - learner.weights)
    np.testing.assert_allclose(steps[0], np.mean(by_hand, axis=0), atol=1e-5)
    assert np.std(steps[1] - steps[0]) == pytest.approx(2 * 0.5 / len(WINDOWS), rel=0.04)


def test_epsilon_covers_the_federated_methods_and_withholds_their_losses(fleet, tmp_path, wiretap):
    record = {"method": "narx:fedprox", "privacy": {"mode": "record", "sample_rate": 0.25}}
    run = quick_run(
        fleet, tmp_path, methods=[*methods("local", "finetune", "ditto", "fedadam"), record], privacy__epsilon=8
    )
    assert run.methods["lstm:local"]["epsilon"] is None
    for label in (*methods("finetune", "ditto", "fedadam"), "lstm:ditto (global)", "narx:fedprox"):
        entry = run.methods[label]
        assert (
            7.99 < entry["epsilon"] <= 8
            and entry["delta"] == 1e-5
            and not entry["diagnostics"]
            and "lambdas" not in entry
        )
        assert run.history.query("method == @label")[["train_loss", "validation_loss"]].isna().all(axis=None)
    assert "evaluate" not in {kind for kind, *_ in wiretap}
    assert all(math.isnan(reply.numbers["loss"]) for _, _, reply, _ in wiretap if "loss" in reply.numbers)
    page = (tmp_path / "report.html").read_text()
    assert "epsilon 8 at delta 1e-05, for one client" in page and "For one reading at most" in page


def test_the_seed_does_not_give_the_noise_away_and_personal_models_take_none(fleet, tmp_path):
    def twice(repeatable):
        privacy = {"epsilon": 8, "repeatable": repeatable}
        settings = {"methods": methods("local", "ditto"), "federation__ditto_lambda": 0, "privacy": privacy}
        return [quick_run(fleet, tmp_path / f"{repeatable}{number}", **settings) for number in (1, 2)]

    for repeatable in (False, True):
        one, other = twice(repeatable)
        assert one.predictions("lstm:ditto (global)").equals(other.predictions("lstm:ditto (global)")) == repeatable
        assert (one.methods["lstm:ditto"]["epsilon"] is None) == repeatable
        assert one.predictions("lstm:ditto")["forecast"].equals(one.predictions("lstm:local")["forecast"])


def test_training_stops_when_the_most_asked_client_has_spent_the_budget(fleet, tmp_path, wiretap):
    privacy = {"mode": "client-laplace", "round_epsilon": 2, "epsilon": 7}
    entry = quick_run(fleet, tmp_path, privacy=privacy, federation={"rounds": 50, "fraction": 0.3}).methods[
        "lstm:fedavg"
    ]
    asked = [client for kind, _, _, client in wiretap if kind == "train"]
    assert max(map(asked.count, asked)) == 3 < entry["rounds"] < 10
    assert (entry["epsilon"], entry["delta"]) == (pytest.approx(6, rel=1e-4), 0)


@pytest.mark.parametrize("mode", ["site", "client-gaussian", "record", "gan"])
def test_a_replayed_round_releases_nothing_new(fleet, tmp_path, monkeypatch, wiretap, mode):
    interrupt_at_checkpoint(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        quick_run(fleet, tmp_path, privacy={"mode": mode, "epsilon": 8, "sample_rate": 0.5, "gan_steps": 2})
    entry = fl_energy.resume(tmp_path, quiet=True).methods["lstm:fedavg"]
    trains = [(request, reply) for kind, request, reply, client in wiretap if (kind, client) == ("train", "alder")]
    assert [request.facts["server-round"] for request, _ in trains] == [1, 2, 2, 3]
    for sent in zip(*trains, strict=True):
        assert len({content.arrays["vector"].tobytes() for content in sent}) == 3
    assert 7.99 < entry["epsilon"] <= 8


def test_a_client_refuses_a_server_that_has_gone_back(fleet, tmp_path, monkeypatch):
    interrupt_at_checkpoint(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        quick_run(fleet, tmp_path, privacy={"mode": "client-gaussian", "epsilon": 8})
    RunPaths(tmp_path).server_checkpoint("lstm:fedavg").unlink()
    with pytest.raises(InputError, match="has released round 3, and will not release round 1 again"):
        fl_energy.resume(tmp_path, quiet=True)


def test_the_default_gan_sees_only_the_laplace_release_and_the_published_one_has_no_guarantee(
    fleet, tmp_path, monkeypatch, wiretap
):
    settings = {"round_epsilon": 6, "gan_steps": 2, "repeatable": True}
    quick_run(fleet, tmp_path / "laplace", privacy=settings | {"mode": "client-laplace"})
    first, second, _ = rounds_heard(wiretap)
    seen, denoise = [], steps.denoise
    monkeypatch.setattr(steps, "denoise", lambda *given: seen.append(given) or denoise(*given))
    quick_run(fleet, tmp_path / "gan", privacy=settings | {"mode": "gan"})
    noisy, public = seen[0][:2]
    assert any(np.allclose(noisy, weights - second["sent"], atol=1e-6) for weights, _ in second["replies"].values())
    np.testing.assert_allclose(public, bounded(second["sent"] - first["sent"], 0.1, 1), atol=1e-7)

    published = quick_run(
        fleet, tmp_path / "published", privacy=settings | {"mode": "gan-published", "repeatable": False}
    )
    assert published.methods["lstm:fedavg"]["epsilon"] is None
    assert "no guarantee (nominal epsilon 18)" in (published.path / "report.html").read_text()


@pytest.mark.parametrize(
    "method",
    [
        "lightgbm:boosting",
        "catboost:param-averaging",
        "lstm:one-shot",
        "lstm:fedmedian",
        {"method": "lstm:pooled", "privacy": {"epsilon": 8}},
        {"method": "lstm:fedavg", "clustering": {"by": "updates"}},
    ],
)
def test_what_has_no_guarantee_is_refused(fleet, tmp_path, method):
    with pytest.raises(InputError, match="can give no privacy guarantee"):
        quick_run(fleet, tmp_path, methods=[method], privacy__epsilon=8)


def test_settings_that_clash(fleet, tmp_path):
    with pytest.raises(InputError, match="both fix the noise"):
        quick_experiment(fleet, privacy__noise=1, methods=[{"method": "lstm:fedavg", "privacy": {"round_epsilon": 2}}])
    with pytest.raises(InputError, match="one round costs epsilon"):
        quick_run(fleet, tmp_path, privacy={"noise": 0.2, "epsilon": 1})


@pytest.mark.parametrize(("mode", "averaged"), [("site", 3), ("client-gaussian", 3**0.5)])
def test_the_default_bound_narrows_so_that_few_clients_do_not_drown_in_noise(fleet, tmp_path, mode, averaged):
    run = quick_run(fleet, tmp_path, privacy={"mode": mode, "noise": 5}, **WIDE)
    bound = run.methods["ffnn:fedavg"]["privacy"]["clip"]
    assert 5 * 2 * bound / averaged * 2**0.5 == pytest.approx(0.08)


def test_a_mode_without_noise_is_refused_unless_another_method_has_some(fleet, tmp_path):
    with pytest.raises(InputError, match=r"privacy\.mode is set, but no noise"):
        quick_run(fleet, tmp_path, privacy={"mode": "client-gaussian"})
    private = {"method": "lstm:fedavg", "label": "private", "privacy": {"epsilon": 8}}
    run = quick_run(fleet, tmp_path, privacy={"mode": "client-gaussian"}, methods=["lstm:fedavg", private])
    assert run.methods["lstm:fedavg"]["epsilon"] is None and run.methods["private"]["epsilon"] == pytest.approx(8, 1e-3)


def test_a_loss_that_noise_ruined_says_so(fleet, tmp_path):
    with pytest.raises(InputError, match=r"diverged.*lower privacy\.clip"):
        quick_run(fleet, tmp_path, privacy={"noise": 1000, "clip": 1}, **WIDE)


@pytest.mark.parametrize(
    ("overrides", "rounds"),
    [({}, 100), ({"federation.rounds": 30}, 30), ({"privacy.mode": "record"}, 30), ({"privacy.epsilon": None}, 30)],
)
def test_a_site_level_budget_is_spread_over_more_rounds_unless_they_are_given(overrides, rounds):
    experiment = fl_energy.load_experiment({"privacy": {"epsilon": 8}}, overrides)
    assert fl_energy.load_experiment(experiment).federation.rounds == rounds
