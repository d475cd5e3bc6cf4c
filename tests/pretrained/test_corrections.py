"""Models that start from the pretrained forecast, and adapters."""

import copy

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from sklearn.metrics import mean_pinball_loss

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.config.experiment import Method
from fl_energy.data.windows.windows import Windows
from fl_energy.models import build_model
from fl_energy.models.forecaster import seeded_torch
from fl_energy.models.shape import InputShape
from fl_energy.training.fit import new_fit
from tests.day_ahead.farms import FARMS, local, morning_experiment, morning_run, write_farms
from tests.fleet import statuses
from tests.marks import by_hand
from tests.plugins.samples import registered, shared_weights
from tests.pretrained.tiny import with_chronos

ZERO_SHOT, OUTPUTS = "chronos:zero-shot", ["forecast", "q0.1", "q0.5", "q0.9"]
LEVELS = (0.1, 0.2, 0.5, 0.8, 0.9)
SHAPE = InputShape(2, 2, 8, 7, LEVELS, pretrained=(1, 2, 3, 4, 5, 6), weather_width=1)
MORNING = "2023-03-04 10:00"


def biased_windows(count, seed):
    """The pretrained forecast is right but for a weather column that it overlooks."""
    rng = np.random.default_rng(seed)
    start, weather, deviation = rng.uniform(0.2, 0.8, count), rng.random(count), rng.uniform(0.01, 0.06, count)
    outputs = start[:, None] + deviation[:, None] * [0, -1.2816, -0.8416, 0, 0.8416, 1.2816]
    target = start + 0.3 * (weather - 0.3) + rng.normal(0, deviation)
    series = np.column_stack([target, weather, outputs]).astype(np.float32)
    return Windows(series, series[:, 0], np.arange(1, count - 2), 2, 2, 7)


@pytest.mark.parametrize("name", ["leadwise", "lightgbm", "mine", *by_hand("ffnn", "lstm", "narx", "catboost")])
def test_every_model_starts_from_the_pretrained_forecast_and_learns_what_it_lacks(name):
    registered()
    trees = {"depth": 3, "learning_rate": 0.2, "knots": 3}
    settings = {"models": {"lightgbm": trees, "catboost": trees}, "training": {"batch_size": 32, "rate_decay": 0.85}}
    model = build_model(Method(label=name, model=name, scheme="local", **settings), SHAPE, seed=0)
    test = biased_windows(500, 2)
    np.testing.assert_allclose(model.predict(test), test.inputs(slice(None))[1][..., 1:], atol=1e-6)
    fit = new_fit(model, biased_windows(600, 0), [biased_windows(200, 1)])
    for epoch in range(1, 11):
        fit.run_epoch(epoch, epoch)
    forecasts, targets = model.load_weights(fit.best.weights).predict(test), test.targets(slice(None))
    # The noise has a deviation of 0.038, and the start an error of 0.11.
    assert np.sqrt(np.mean((forecasts[..., 0] - targets) ** 2)) < 0.047
    ahead = test.inputs(slice(None))[1]
    true = ahead[..., 2:] + 0.3 * (ahead[..., :1] - 0.3)
    start, found, least = (
        sum(mean_pinball_loss(targets, one[..., column], alpha=level) for column, level in enumerate(LEVELS))
        for one in (ahead[..., 2:], forecasts[..., 1:], true)
    )
    assert found - least < (start - least) / 4
    inputs = map(torch.from_numpy, test.inputs(slice(None)))
    np.testing.assert_allclose(copy.deepcopy(model.module)(*inputs).detach(), forecasts, atol=1e-5)


def test_the_run_adds_the_pretrained_model_to_its_ensemble_and_its_verdict(corrected, capsys):
    weights = corrected.methods["ensemble"]["diagnostics"]["weights"]
    assert list(weights) == ["leadwise:finetune", "lightgbm:local", "chronos:fedavg", ZERO_SHOT]
    corrected.print_results()
    summary, said = corrected.summary(), " ".join(capsys.readouterr().out.split())
    alone = summary.loc[["lightgbm:local", ZERO_SHOT], "validation_nrmse"].idxmin()
    gain = 1 - summary["nquantile_loss"][corrected.best_method] / summary["nquantile_loss"][ZERO_SHOT]
    for text in (said, (corrected.path / "report.html").read_text()):
        assert f"alone, by validation, is {alone}" in text and f"{gain:+.1%} in pinball loss over {ZERO_SHOT}" in text


def test_an_ensemble_leans_towards_the_shared_corrections(corrected):
    weights = corrected.methods["ensemble"]["diagnostics"]["weights"]
    # It has under a week of validation, and 60 days would count half.
    assert weights["lightgbm:local"] + weights[ZERO_SHOT] < 0.1 and sum(weights.values()) == pytest.approx(1)
    assert min(weights["leadwise:finetune"], weights["chronos:fedavg"]) > 0.45


@pytest.mark.parametrize("method", [ZERO_SHOT, "ensemble"])
def test_forecast_and_score_equal_the_backtest_and_nothing_later_moves_it(corrected, farms, tables, tmp_path, method):
    tested, origin = corrected.predictions(method), local(MORNING)
    known = {
        name: (
            readings[readings["time"] <= origin - pd.Timedelta("2h")],
            weather[weather["issued"] <= origin - pd.Timedelta("5h")],
        )
        for name, (readings, weather) in tables.items()
    }
    rows = fl_energy.forecast(corrected, write_farms(tmp_path, known), method, now=MORNING)
    assert set(rows["status"]) == {"ok"}
    np.testing.assert_allclose(rows[OUTPUTS], tested[tested["origin"] == origin][OUTPUTS], atol=1e-4)
    replayed = fl_energy.score(corrected, farms, method, since="2023-03-04").predictions
    np.testing.assert_allclose(replayed[replayed["origin"] == origin][OUTPUTS], rows[OUTPUTS], atol=1e-4)


def test_a_mornings_weather_without_the_earlier_is_not_ok(corrected, tables, tmp_path):
    since = local(MORNING) - pd.Timedelta("12h")
    fresh = {name: (readings, weather[weather["issued"] >= since]) for name, (readings, weather) in tables.items()}
    rows = fl_energy.forecast(corrected, write_farms(tmp_path, fresh), now=MORNING)
    assert statuses(rows) == dict.fromkeys(FARMS, "no-past-weather-kept") and rows[OUTPUTS].notna().all(axis=None)


def test_weather_noise_scales_a_windows_weather_by_one_factor_and_only_in_training():
    method = Method(label="m", model="leadwise", models={"leadwise": {"weather_noise": 0.2}})
    module, ahead = build_model(method, SHAPE, seed=0).module, torch.ones(4000, 2, 7)
    with seeded_torch(0):
        logs = module.train()._with_weather_noise(ahead).log()
    assert logs[..., 0].std() == pytest.approx(0.2, abs=0.01) and torch.equal(logs[:, 0], logs[:, 1])
    assert not logs[..., 1:].any() and torch.equal(module.eval()._with_weather_noise(ahead), ahead)


def test_a_context_that_is_mostly_a_hole_is_not_ok(corrected, tables, tmp_path):
    (readings, weather), now = tables["east"], local(MORNING)
    holed = readings[~readings["time"].between(now - pd.Timedelta("20D"), now - pd.Timedelta("26h"))]
    rows = fl_energy.forecast(corrected, write_farms(tmp_path, tables | {"east": (holed, weather)}), now=MORNING)
    assert statuses(rows) == dict.fromkeys(FARMS, "ok") | {"east": "few-readings-kept"}


def test_each_origin_is_computed_once_for_all_methods_fits_and_seeds(farms, tiny_chronos, tmp_path, computed):
    settings = {"methods": ["ffnn:fedavg", "lightgbm:local", "ensemble"], "seeds": [0, 1], "split__refit": "5d"}
    run = morning_run(farms, tmp_path / "run", **with_chronos(tiny_chronos, **settings))
    # One each day, from 20 January to 7 March.
    assert len(FARMS) * 40 < sum(computed) <= len(FARMS) * 47
    assert not (run.path / "checkpoints").exists()


def test_no_more_origins_train_than_asked_and_a_cache_serves_another_run(farms, tiny_chronos, tmp_path, computed):
    settings = with_chronos(tiny_chronos, pretrained__origins=4, pretrained__cache=tmp_path / "cache")
    first = morning_run(farms, tmp_path / "first", **settings)
    windows = first.record["sites"]["east"]["windows"]
    assert (windows["train"], windows["validation"], sum(computed)) == (4, 4, len(FARMS) * sum(windows.values()))
    computed.clear()
    pd.testing.assert_frame_equal(morning_run(farms, tmp_path / "again", **settings).predictions(), first.predictions())
    assert not computed
    morning_run(farms, tmp_path / "shorter", **settings | {"pretrained__context": 40})
    assert sum(computed) == len(FARMS) * sum(windows.values())


def test_only_adapters_travel_and_they_learn(corrected):
    weights, history = (
        shared_weights(corrected, "chronos:fedavg"),
        corrected.history.query("method == 'chronos:fedavg'"),
    )
    # Of rank 4: two projections of 16 by 16 in both blocks, and the last layer of 32 by 21 times 16.
    count = 4 * (4 * (16 + 16) + 32 + 21 * 16)
    assert sum(one.size for one in weights.values()) == count
    assert (history["bytes_up"] < len(FARMS) * (4 * count + 1000)).all()
    assert history["validation_loss"].is_monotonic_decreasing and all(one.any() for one in weights.values())


def test_adapters_train_through_the_same_forecast_that_they_issue(corrected):
    module, data = corrected.model("chronos:fedavg"), corrected.datamodule("east", method="chronos:fedavg")
    past, ahead, _ = next(iter(data.test_dataloader()))
    with torch.no_grad():
        issued, untrained = module(past, ahead), corrected.model(ZERO_SHOT)(past, ahead)
    torch.testing.assert_close(module(past, ahead), issued, atol=1e-4, rtol=1e-4)
    assert not torch.allclose(issued, untrained, atol=1e-4)
    trainer = pl.Trainer(logger=False, enable_progress_bar=False, enable_checkpointing=False, accelerator="cpu")
    for label, windows in (("chronos:fedavg", data), ("leadwise:finetune", corrected.datamodule("east"))):
        assert np.isfinite(trainer.test(corrected.model(label, "east"), windows, verbose=False)[0]["test_loss"])


def test_adapters_work_with_secure_sums_and_privacy(corrected, farms, tiny_chronos, tmp_path):
    private = {"method": "chronos:finetune", "privacy": {"epsilon": 8}}
    settings = {"methods": ["chronos:fedavg", private], "federation__secure": True, "features__pretrained": False}
    run = morning_run(farms, tmp_path / "run", **with_chronos(tiny_chronos, **settings))
    summed, plain = (shared_weights(one, "chronos:fedavg") for one in (run, corrected))
    assert all(np.allclose(summed[name], plain[name], atol=1e-3) for name in plain)
    assert run.methods["chronos:finetune"]["epsilon"] == pytest.approx(8, rel=0.01)


def test_adapters_can_be_updated_and_joined(corrected, farms, tmp_path):
    updated = fl_energy.update(corrected, farms, overrides={"data.end": "2023-03-16"}, out=tmp_path / "new", quiet=True)
    assert set(updated.methods) == set(corrected.methods) and set(updated.methods["chronos:fedavg"]["update"]) == {
        *FARMS
    }
    before, after = (fl_energy.forecast(one, farms, ZERO_SHOT, now="2023-03-20 10:00") for one in (corrected, updated))
    pd.testing.assert_frame_equal(before, after)
    given = {"out": tmp_path / "joined", "training.epochs": 1, "data.end": "2023-02-20"}
    given["data.weather"] = farms / "weather" / "east.csv"
    joined = fl_energy.join(corrected, farms / "east.csv", "chronos:fedavg", given, quiet=True)
    assert {"chronos:local", "chronos:join", ZERO_SHOT} < set(joined.methods)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"methods": "chronos:one-shot"}, "adapters train by plain gradients"),
        ({"methods": "chronos:fedavg", "privacy": {"epsilon": 8, "mode": "record"}}, "not by DP-SGD"),
        ({"methods": "chronos:local", "features__neighbours": True}, "only a site's own readings"),
        ({"methods": "chronos:boosting"}, "cannot train 'chronos'"),
        ({"methods": [{"method": ZERO_SHOT, "label": "alone"}]}, "trains nothing and keeps its label"),
        ({"window": 0}, "a pretrained model needs them"),
        ({"features__pretrained": False}, "is set, but no method would use it"),
        ({"pretrained__context": 300}, "takes 256"),
    ],
)
def test_what_cannot_work_is_refused(farms, tiny_chronos, tmp_path, settings, reason):
    with pytest.raises(InputError, match=reason):
        morning_run(farms, tmp_path / "run", **with_chronos(tiny_chronos, **settings))


def test_a_run_without_the_flag_looks_for_no_model_and_says_when_one_would_help(farms, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("fl_energy.models.pretrained.checkpoint._located", None)
    fl_energy.run(morning_experiment(farms, out=tmp_path / "run", data__end="2023-03-03"))
    assert "With 31 days to train on, --pretrained would likely help" in capsys.readouterr().out
    assert main(["run", str(farms), "--target", "power", "--set", "pretrained=true"]) == 2
    assert "the switch is features.pretrained" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.by_hand
def test_a_study_computes_each_origin_once_and_its_winner_stands_beside_the_pretrained_model(
    farms, tiny_chronos, tmp_path
):
    base = morning_experiment(farms, **with_chronos(tiny_chronos, runtime="ray")).model_dump(mode="json")
    space = {"training.learning_rate": [0.001, 0.01]}
    study = fl_energy.tune({"experiment": base, "space": space, "searcher": "grid", "out": tmp_path}, quiet=True)
    assert len(study.trials) == 2 and ZERO_SHOT in study.best_run.methods and study.best.pretrained.cache is None
    # For each site, one batch that trains and validates, and one for the test.
    assert len(list(tmp_path.glob("pretrained/*/*"))) == 2 * len(FARMS)
