import numpy as np
import pandas as pd
import pytest

from fl_energy import InputError
from fl_energy.config.federation_settings import FaultSettings
from fl_energy.federation.aggregation.misbehaviour import training_windows
from tests.federation.heard import rounds_heard
from tests.fleet import prepared_sites, quick_experiment, quick_run, write_fleet


@pytest.fixture(scope="module")
def five(tmp_path_factory):
    return write_fleet(tmp_path_factory.mktemp("five") / "data", days=10, names=list("abcde"))


def test_krum_takes_the_update_with_the_nearest_neighbours(five, tmp_path, wiretap):
    quick_run(five, tmp_path, methods=["ffnn:krum"], faults={"attack": "scale", "attackers": ["c"]})
    for entry in rounds_heard(wiretap):
        updates = np.array([weights for weights, _ in entry["replies"].values()])
        # Each sums over its n - f - 2 nearest, after itself.
        scores = np.sort(((updates[:, None] - updates) ** 2).sum(2))[:, 1:3].sum(1)
        np.testing.assert_allclose(entry["result"], updates[scores.argmin()], atol=1e-6)


def test_the_report_has_the_harm_to_the_honest_and_who_stood_out(five, tmp_path):
    attacked = {"method": "ffnn:fedavg", "label": "attacked", "faults": {"attack": "sign-flip", "attackers": 0.2}}
    run = quick_run(five, tmp_path, methods=["ffnn:fedavg", attacked])
    (attacker,), outliers = run.methods["attacked"]["attackers"], run.methods["attacked"]["outliers"]
    assert {name for name, times in outliers.items() if times > 2.5} == {attacker}
    honest = run.site_metrics.query(f"site != '{attacker}'").groupby("method")["nrmse"].mean()
    pd.testing.assert_series_equal(run.summary()["honest_nrmse"], honest, check_like=True, check_names=False)
    rise = honest["attacked"] / honest["ffnn:fedavg"] - 1
    assert rise > 0.1 and f"{rise:+.1%} on ffnn:fedavg" in (run.path / "report.html").read_text()


def test_a_backdoor_lowers_only_the_targets_of_its_hours_at_the_attackers(fleet):
    site = prepared_sites(quick_experiment(fleet, data__stamps="start"))[1]["birch"]
    faults = FaultSettings(attack="backdoor", attackers=["birch"], backdoor_hours=[12])
    assert training_windows(site, faults, "alder") is site.train
    true, false = site.train, training_windows(site, faults, "birch")
    hours = site.features.series.times.hour.to_numpy()[site.features.lead_positions(true.origins)]
    np.testing.assert_allclose(false.targets(slice(None)), true.targets(slice(None)) * np.where(hours == 12, 0.5, 1))
    np.testing.assert_array_equal(false.inputs(slice(None))[0], true.inputs(slice(None))[0])


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"faults__attack": "scale"}, "needs faults.attackers"),
        ({"faults": {"attack": "scale", "attackers": "aldre"}}, "no client 'aldre'.*alder"),
        ({"faults": {"attack": "scale", "attackers": 0.99}}, "no honest client"),
        ({"federation": {"norm_bound": 1, "secure": True}}, "needs the single updates"),
        ({"methods": ["ffnn:fedbuff"], "federation__norm_bound": "median"}, "bounds no attacker"),
        ({"methods": ["ffnn:fedbuff"], "devices__away": 0.1}, "would take no time"),
    ],
)
def test_what_cannot_be_is_refused(fleet, tmp_path, settings, reason):
    with pytest.raises(InputError, match=reason):
        quick_run(fleet, tmp_path / "run", **settings)


def test_a_fifth_of_three_updates_is_one_suspect(fleet, tmp_path):
    run = quick_run(fleet, tmp_path, methods=["ffnn:trimmed-mean", "ffnn:fedmedian"])
    trimmed, median = (run.predictions(f"ffnn:{one}")["forecast"].to_numpy() for one in ("trimmed-mean", "fedmedian"))
    assert trimmed == pytest.approx(median, abs=1e-5)


def test_a_client_that_never_delivers_is_named_and_has_one_device(tmp_path):
    data = write_fleet(tmp_path / "data", days=10)
    catalog = pd.read_csv(data / "sites.csv").assign(device_speed=[1e-3, 100, 100])
    catalog.to_csv(data / "sites.csv", index=False)
    run = quick_run(data, tmp_path / "run", methods=["ffnn:fedbuff"], federation__rounds=6)
    assert run.methods["ffnn:fedbuff"]["missed"] == {"alder": {"no update at all": [6]}}
    for changed, reason in (
        (catalog.assign(client=["a", "a", "b"]), "in two ways"),
        (catalog.rename(columns={"device_speed": "device_sped"}), "mean 'device_speed'"),
    ):
        changed.to_csv(data / "sites.csv", index=False)
        with pytest.raises(InputError, match=reason):
            quick_run(data, tmp_path / reason[:4])
