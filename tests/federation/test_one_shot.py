import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fl_energy.federation.schemes.one_shot import SYNTHESISE
from tests.fleet import SITES, prepared_sites, quick_experiment, quick_run

QUICK = {"windows": 20, "server_epochs": 5, "iterations": 60, "steps": 5, "real_batch": 256}


@pytest.mark.parametrize("synthesis", ["mixture", "unrolled"])
def test_one_upload_of_made_up_windows_beats_persistence(fleet, tmp_path, wiretap, synthesis):
    run = quick_run(fleet, tmp_path, methods=["ffnn:one-shot"], one_shot=QUICK | {"synthesis": synthesis})
    assert run.summary().loc["ffnn:one-shot", "skill"] > 0.2
    uploads = [(kind, client, reply.arrays) for kind, _, reply, client in wiretap if reply.arrays]
    assert [upload[:2] for upload in uploads] == [(SYNTHESISE, site) for site in SITES]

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
