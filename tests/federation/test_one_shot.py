import numpy as np
import pytest
from scipy.spatial.distance import cdist

import fl_energy
from fl_energy.config.loading import as_stored
from fl_energy.federation.schemes.one_shot import SYNTHESISE
from tests.fleet import SITES, prepared_sites, quick_experiment, quick_run

QUICK = {"windows": 20, "server_epochs": 5, "iterations": 60, "steps": 5, "real_batch": 256}


@pytest.mark.parametrize("synthesis", ["mixture", "unrolled"])
def test_one_upload_of_made_up_windows_beats_persistence(fleet, tmp_path, wiretap, synthesis):
    run = quick_run(fleet, tmp_path, methods=["ffnn:one-shot"], one_shot=QUICK | {"synthesis": synthesis})
    assert run.summary().loc["ffnn:one-shot", "skill"] > 0.2
    uploads = [(kind, client, reply.arrays) for kind, _, reply, client in wiretap if reply.arrays]
    assert [upload[:2] for upload in uploads] == [(SYNTHESISE.name, site) for site in SITES]

    sites = prepared_sites(quick_experiment(fleet))[1]
    for _, client, arrays in uploads:
        real = sites[client].train.inputs(slice(None))[0]
        made = arrays["blocks"][:, :4].astype(float)
        assert len(made) == 20 and cdist(made.reshape(20, -1), real.reshape(len(real), -1)).min() > 0.02
        nearest = cdist(made[..., 0], real[..., 0]).min(axis=1) / 2
        np.testing.assert_allclose(run.methods["ffnn:one-shot"]["distances"][client], nearest, atol=6e-4)
    assert "This is no privacy guarantee" in (tmp_path / "report.html").read_text()


def test_fine_tuning_follows_and_the_real_sample_is_marked_as_pooling(fleet, tmp_path):
    tuned = {"method": "lstm:one-shot", "label": "tuned", "one_shot": {"finetune": True}}
    chosen = ["lstm:one-shot", tuned, "lstm:pooled-sample"]
    run = quick_run(
        fleet,
        tmp_path,
        methods=chosen,
        quantiles=[0.1, 0.9],
        one_shot=QUICK | {"server_epochs": 1, "teacher_epochs": 2},
    )
    summary = run.summary()
    assert summary["rounds"][["lstm:one-shot", "tuned"]].tolist() == [1, 3]
    assert summary.loc["tuned", "validation_nrmse"] < summary.loc["lstm:one-shot", "validation_nrmse"]
    assert 'lstm:pooled-sample <span class="note">(pools readings)' in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("variants", "sent"), [(0, {}), (3, {"labels": (60, 2)})])
def test_only_the_labels_of_variants_travel(fleet, tmp_path, wiretap, variants, sent):
    settings = QUICK | {"variants": variants, "server_epochs": 1, "teacher_epochs": 1}
    quick_run(fleet, tmp_path, methods=["ffnn:one-shot"], one_shot=settings, data__exclude=list(SITES[1:]))
    (upload,) = (reply.arrays for _, _, reply, _ in wiretap if reply.arrays)
    assert {name: array.shape for name, array in upload.items() if name != "blocks"} == sent


def test_a_run_stored_before_variants_and_repeated_searches_goes_on_without_them(fleet):
    stored = quick_experiment(fleet).model_dump(mode="json")
    del stored["one_shot"]["variants"], stored["clustering"]["searches"]
    experiment = fl_energy.load_experiment(as_stored(stored))
    assert (experiment.one_shot.variants, experiment.clustering.searches) == (0, 1)
