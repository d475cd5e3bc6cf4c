"""Lightning's Trainer inside a run must not act on the process."""

import signal

import pytest

import fl_energy
from fl_energy.cli import main
from fl_energy.models.loss import Loss
from tests.fleet import assert_same_results, quick_experiment, quick_run
from tests.processes import saved


def test_a_slurm_allocation_is_not_taken_for_distributed_training(fleet, tmp_path, monkeypatch):
    alone = quick_run(fleet, tmp_path / "alone", training__engine="trainer")
    for name, value in {"NTASKS": 4, "JOB_NAME": "job", "JOB_ID": 1, "PROCID": 2, "LOCALID": 2, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert_same_results(alone, quick_run(fleet, tmp_path / "slurm", training__engine="trainer"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_within_an_epoch_exits_130_with_a_resumable_run(fleet, tmp_path, monkeypatch, number):
    settings = {"training__engine": "trainer", "methods": "lstm:local"}
    unbroken, mean, calls = quick_run(fleet, tmp_path / "unbroken", **settings), Loss.mean, []

    def interrupted(loss, forecasts, targets):
        calls.extend([1] * forecasts.requires_grad)
        if len(calls) == 25:
            signal.raise_signal(number)
        return mean(loss, forecasts, targets)

    file = saved(quick_experiment(fleet, out=tmp_path / "run", **settings), tmp_path / "e.yaml")
    # A test runner in the background is started with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(Loss, "mean", interrupted)
            assert main(["run", str(file)]) == 130
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert fl_energy.open_run(tmp_path / "run").status == "interrupted"
    assert_same_results(unbroken, fl_energy.resume(tmp_path / "run", quiet=True))
