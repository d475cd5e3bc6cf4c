"""No message from a client carries readings, unless the run asks for pooling."""

import json
import re

import numpy as np
import pytest

from fl_energy import InputError
from fl_energy.federation.client.participant import ACTIONS, ClientSettings, Participant
from fl_energy.federation.protocol.messages import Content
from fl_energy.federation.schemes import all_schemes
from fl_energy.federation.schemes.one_shot import UPLOAD_SAMPLE
from fl_energy.federation.schemes.pooled import UPLOAD
from fl_energy.models.booster import Booster
from fl_energy.runs.paths import RunPaths
from tests.fleet import methods, prepared_sites, quick_experiment, quick_run, write_fleet

PRIVATE_METHODS = [
    f"{'lightgbm' if scheme.family is Booster else 'lstm'}:{name}"
    for name, scheme in all_schemes().items()
    # A newcomer trains as `local` does.
    if not scheme.pools_readings and name != "join"
] + [
    {"method": "ffnn:fedavg", "clustering": {"by": "hyperparameters", "trials": 2, "epochs": 1}},
    {"method": "ffnn:one-shot", "one_shot": {"synthesis": "unrolled", "steps": 2, "iterations": 3}},
]


def numbers_in(reply):
    written = re.findall(r"-?\d+\.\d+(?:e-?\d+)?", json.dumps([reply.facts, reply.numbers]))
    return np.concatenate([np.array(written, float), *(array.ravel() for array in reply.arrays.values())]).astype(
        np.float32
    )


def leaks(wiretap, fleet):
    """The message types in whose replies a reading appears, raw or scaled."""
    sites = prepared_sites(quick_experiment(fleet))[1].values()
    readings = np.concatenate(
        [values for site in sites for values in (site.features.series.measured, site.train.series[:, 0])]
    )
    telling = readings[readings % 1 > 0].astype(np.float32)
    return {kind for kind, _, reply, _ in wiretap if np.isin(numbers_in(reply), telling).any()}


def test_no_reply_holds_a_reading(fleet, tmp_path, wiretap):
    quick_run(fleet, tmp_path, methods=PRIVATE_METHODS, one_shot={"teacher_epochs": 1, "server_epochs": 1})
    assert {kind for kind, *_ in wiretap} == set(ACTIONS) - {
        UPLOAD,
        UPLOAD_SAMPLE,
        "evaluate.validation",
        "evaluate.keep",
        "query.publish",
        "query.forget",
        "query.plugin",
    }
    assert leaks(wiretap, fleet) == set()


def test_the_same_search_does_find_pooled_readings(fleet, tmp_path, wiretap):
    quick_run(fleet, tmp_path, methods=methods("pooled"))
    assert leaks(wiretap, fleet) == {UPLOAD}


def test_replies_do_not_grow_with_the_readings(tmp_path, wiretap):
    sizes = []
    for days in (20, 60):
        wiretap.clear()
        quick_run(write_fleet(tmp_path / f"data{days}", days), tmp_path / f"run{days}", methods=methods("finetune"))
        sizes.append([(kind, numbers_in(reply).size) for kind, _, reply, _ in wiretap])
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("action", [UPLOAD, UPLOAD_SAMPLE])
def test_a_client_that_does_not_pool_refuses_to_upload(tmp_path, action):
    client = Participant(ClientSettings("alder", [], RunPaths(tmp_path), may_pool=False))
    with pytest.raises(InputError, match="does not pool its readings"):
        ACTIONS[action](client, Content())
