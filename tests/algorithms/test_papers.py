"""Each algorithm against its paper's rule, followed in NumPy."""

import numpy as np
import pytest
import torch

import fl_energy
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import load_weights
from tests.algorithms.line import RATE, STEPS, Line, Problem, line_of
from tests.plugins.samples import EXAMPLES

LOAD = {"data__kind": "load"}


@pytest.mark.parametrize("scheme", ["scaffold", "my-scaffold"])
def test_scaffold_follows_the_papers_second_option(unlike, tmp_path, scheme):
    problem = Problem(unlike, 4, **LOAD)
    shared, control, controls = np.zeros(2), np.zeros(2), dict.fromkeys(problem.sites, np.zeros(2))
    for _ in range(problem.rounds):
        ends = {site: problem.descend(site, shared, control - own) for site, own in controls.items()}
        controls = {site: own - control + (shared - ends[site]) / (STEPS * RATE) for site, own in controls.items()}
        shared, control = problem.mean(ends), problem.mean(controls)
    run = problem.run(scheme, tmp_path, plugins=[EXAMPLES / "my_scaffold.py"] * (scheme != "scaffold"))
    assert line_of(run) == pytest.approx(shared, abs=1e-6)


@pytest.mark.by_hand
def test_scaffold_reaches_the_optimum_from_which_fedavg_drifts(unlike, tmp_path):
    problem = Problem(unlike, 60, **LOAD)
    off = {
        one: abs(line_of(problem.run(one, tmp_path / one)) - problem.optimum()).max() for one in ("scaffold", "fedavg")
    }
    assert off["scaffold"] < 1e-4 and off["fedavg"] > 5e-3


def test_fedper_averages_the_base_and_leaves_each_site_its_own_head(unlike, tmp_path, wiretap):
    problem = Problem(unlike, 3, **LOAD)
    lines = dict.fromkeys(problem.sites, np.zeros(2))
    for _ in range(problem.rounds):
        ends = {site: problem.descend(site, line) for site, line in lines.items()}
        lines = {site: np.r_[problem.mean(ends)[0], end[1]] for site, end in ends.items()}
    run = problem.run("fedper", tmp_path / "run", algorithms={"fedper": {"names": "level"}})
    assert {one.size for _, *both, _ in wiretap for wire in both for one in wire.arrays.values()} == {1}
    for site, (slope, level) in lines.items():
        assert line_of(run, site) == pytest.approx([slope, level], abs=1e-6)
        tested = run.predictions("line:fedper", site).set_index("time")["forecast"]
        (row,) = fl_energy.forecast(run, unlike / f"{site}.csv", "line:fedper", now=tested.index[-5]).itertuples()
        assert row.forecast == pytest.approx(tested[row.time])


class NormedLine(Line):
    def __init__(self, shape):
        super().__init__(shape)
        self.norm = torch.nn.BatchNorm1d(1, momentum=1, affine=False)

    def forward(self, past, ahead):
        return self.slope * self.norm(past[:, -1:, :1]) + self.level


def test_fedbn_leaves_each_site_the_statistics_of_its_own_inputs(unlike, tmp_path, wiretap):
    problem = Problem(unlike, 2, **LOAD)
    fl_energy.model("normed")(NormedLine)
    run = problem.run("fedbn", tmp_path, model="normed")
    assert {name for _, *both, _ in wiretap for wire in both for name in wire.arrays} == {"vector"}
    for site, (inputs, targets) in problem.sites.items():
        latest, own = (inputs[:, 0] + 3) / 6, load_weights(RunPaths(run.path).personal_model("normed:fedbn", site))
        assert own["norm.running_mean"] == pytest.approx(latest.mean(), abs=1e-5)
        problem.sites[site] = np.c_[(latest - latest.mean()) / np.sqrt(latest.var() + 1e-5), inputs[:, 1]], targets
    shared = np.zeros(2)
    for _ in range(problem.rounds):
        shared = problem.mean({site: problem.descend(site, shared) for site in problem.sites})
    assert line_of(run, "b") == pytest.approx(shared, abs=1e-5)


def test_fedbuff_steps_as_updates_come_and_weighs_them_by_staleness(unlike, tmp_path):
    problem = Problem(unlike, 9, **LOAD)
    seconds = {site: STEPS * count / 100 for site, count in zip(problem.sites, problem.counts, strict=True)}
    shared, now = np.zeros(2), []
    under_way = {site: (takes, 0, shared) for site, takes in seconds.items()}
    for step in range(problem.rounds):
        site = min(under_way, key=lambda one: under_way[one][0])
        due, begun, start = under_way[site]
        shared = shared + (problem.descend(site, start) - start) / np.sqrt(1 + step - begun)
        under_way[site], now = (due + seconds[site], step + 1, shared), [*now, due]
    run = problem.run("fedbuff", tmp_path, federation__buffer=1, federation__server_rate=1, devices={"speed": 100})
    assert line_of(run) == pytest.approx(shared, abs=1e-6)
    assert run.history["simulated_seconds"].cumsum().tolist() == pytest.approx(now)


@pytest.mark.parametrize(("attack", "factor"), [("sign-flip", -5), ("scale", 5)])
def test_an_attacker_multiplies_its_change_and_a_bound_cuts_it_back(unlike, tmp_path, attack, factor):
    problem, faults = Problem(unlike, 1, **LOAD), {"attack": attack, "attackers": ["b"]}
    changes = {site: problem.descend(site, np.zeros(2)) * (factor if site == "b" else 1) for site in problem.sites}
    run = problem.run("fedavg", tmp_path / "open", faults=faults)
    assert line_of(run) == pytest.approx(problem.mean(changes), abs=1e-6)
    bound = np.median([np.linalg.norm(one) for one in changes.values()])
    bounded = {site: one * min(1, bound / np.linalg.norm(one)) for site, one in changes.items()}
    run = problem.run("fedavg", tmp_path / "bound", faults=faults, federation__norm_bound="median")
    assert line_of(run) == pytest.approx(problem.mean(bounded), abs=1e-6)
    run = problem.run("trimmed-mean", tmp_path / "trimmed", faults=faults, federation__suspects=0.34)
    assert line_of(run) == pytest.approx(np.median([*changes.values()], 0), abs=1e-6)


def test_falsified_readings_are_learnt_by_the_attacker_and_never_scored(unlike, tmp_path):
    problem = Problem(unlike, 1, **LOAD)
    run = problem.run("fedavg", tmp_path, faults={"attack": "readings", "attackers": ["b"], "falsified": 0.25})
    problem.sites["b"] = problem.sites["b"][0], problem.sites["b"][1] * 0.25
    assert line_of(run) == pytest.approx(
        problem.mean({one: problem.descend(one, np.zeros(2)) for one in "abc"}), abs=1e-6
    )
    assert run.predictions("line:fedavg", "b")["actual"].max() > 15
