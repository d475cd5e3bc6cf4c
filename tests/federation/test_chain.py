"""A step that is added to the chain acts in plain and in secure rounds alike."""

import numpy as np
import pytest

from fl_energy.federation.aggregation import chain
from fl_energy.federation.aggregation import client_side as at_site
from fl_energy.federation.aggregation.steps import Step
from tests.federation.heard import rounds_heard, weighted_mean
from tests.fleet import flat, quick_run
from tests.plugins.samples import shared_weights


class EveryOther(Step):
    """Sends half of the change."""

    def on_change(self, change, this):
        return change[::2]

    def size_sent(self, size):
        return (size + 1) // 2

    def on_sum(self, total, this):
        whole = np.zeros(len(this.request.arrays["vector"]))
        whole[::2] = total
        return whole


@pytest.mark.parametrize("secure", [False, True])
def test_a_compression_step(fleet, tmp_path, wiretap, monkeypatch, secure):
    quick_run(fleet, tmp_path / "whole", federation__rounds=1)
    (entry,) = rounds_heard(wiretap)
    expected = np.where(np.arange(len(entry["sent"])) % 2, entry["sent"], weighted_mean(entry))
    for module in (at_site, chain):
        monkeypatch.setattr(module, "steps_of", lambda _: [EveryOther()])
    run = quick_run(fleet, tmp_path / "halved", federation={"rounds": 1, "secure": secure})
    np.testing.assert_allclose(flat(shared_weights(run, "lstm:fedavg")), expected, atol=1e-6)
