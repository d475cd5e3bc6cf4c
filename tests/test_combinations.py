"""Every scheme with every feature, and every pair of features: it works, or is refused with the stated reason."""

import re
from itertools import combinations

import numpy as np
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.config.combinations import obstacle
from fl_energy.config.schemes import Feature, capabilities_of
from fl_energy.federation.schemes import scheme_names
from tests.day_ahead.farms import FARMS, ZONE, farm_tables, write_farms
from tests.fleet import quick_experiment, quick_run
from tests.marks import by_hand
from tests.nodes import deploy
from tests.plugins.samples import plugin_file

QUICK = {
    "data__kind": "wind",
    "data__timezone": ZONE,
    "data__stamps": "end",
    "data__end": "2023-02-12",
    "split": {"train": "12d", "validation": "5d"},
    "issue": "10:00",
    "horizon": 4,
    "quantiles": [0.1, 0.9],
    "models": {"ffnn": {"dense": 4}, "lightgbm": {"trees": 2, "candidates": 1, "folds": 1, "grid": {"trees": [2]}}},
    "federation": {"rounds": 2, "finetune_epochs": 1, "refit_rounds": 1},
    "one_shot": {"teacher_epochs": 1, "server_epochs": 1, "windows": 3},
}
# A method's own, so that no yardstick is exempt from them.
OF_A_METHOD = {
    Feature.SECURE: {"federation": {"secure": True}},
    Feature.PRIVACY: {"privacy": {"noise": 0.1}},
    Feature.FAULTS: {"faults": {"dropouts": 0.2}},
    Feature.CLUSTERING: {
        "clustering": {"by": "hyperparameters", "trials": 1, "epochs": 1, "searches": 1, "min_size": 2}
    },
}
OF_THE_RUN = {
    Feature.REFITS: {"split__refit": "4d"},
    Feature.NEIGHBOURS: {"features__neighbours": True, "features__fewest_neighbours": 3},
    Feature.PUBLIC: {"features__public": ["u"]},
    Feature.PRETRAINED: {"features__pretrained": True, "pretrained__context": 32},
}
OF_A_COMMAND = {Feature.UPDATE, Feature.JOIN, Feature.DEPLOYMENT}
IN_EFFECT = {
    Feature.SECURE: lambda run, entry: "only in secure sums" in (run.path / "report.html").read_text(),
    Feature.PRIVACY: lambda run, entry: entry["privacy"]["nominal_epsilon"] > 0,
    Feature.FAULTS: lambda run, entry: entry["missed"],
    Feature.CLUSTERING: lambda run, entry: len(entry["clustering"]["clusters"]) == 3,
    Feature.REFITS: lambda run, entry: run.record["layout"]["refits"],
    Feature.NEIGHBOURS: lambda run, entry: run.record["layout"]["neighbours"],
    Feature.PUBLIC: lambda run, entry: run.record["layout"]["public_sources"],
    Feature.PRETRAINED: lambda run, entry: run.record["layout"]["pretrained"]["columns"],
    Feature.DEPLOYMENT: lambda run, entry: all(site["remote"] for site in run.record["sites"].values()),
}
REFUSED_ONCE_TRIED = {"scaffold": "only the update is clipped", "fedbn": "buffers"}
# `join` is a command's.
SCHEMES = [name for name in scheme_names() if name != "join"]
# These differ from another only in how the server weighs, or in what a site keeps.
VARIANTS = [
    "fault-tolerant",
    "fedprox",
    "fedyogi",
    "krum",
    "multi-krum",
    "trimmed-mean",
    "fedbn",
    "scaffold",
    "fedbuff",
]


@pytest.fixture(scope="module")
def farms(tmp_path_factory, tiny_chronos):
    tables = {
        name: [table.head(26 * 24 * rows) for table, rows in zip(both, (1, 5), strict=True)]
        for name, both in farm_tables().items()
    }
    folder = write_farms(tmp_path_factory.mktemp("farms"), tables)
    plugin_file(folder / "weather", "fl_energy.model('mine')(type('Mine', (Normed,), {}))")
    (folder / "weather" / "chronos").symlink_to(tiny_chronos)
    (folder / "weather" / "policy.yaml").write_text(f"pretrained: {tiny_chronos}")
    return folder


class Case:
    def __init__(self, farms, folder, features):
        self.farms, self.folder, self.features, self.plugin = farms, folder, features, farms / "weather" / "plugin.py"

    def settings(self, schemes):
        own = {key: value for one in self.features for key, value in OF_A_METHOD.get(one, {}).items()}
        models = {"networks": "ffnn", "trees": "lightgbm", "plug-ins": "mine"}
        methods = [{"method": f"{models[capabilities_of(one).models[0]]}:{one}"} | own for one in schemes]
        methods = [one | {"method": "mine:fedbn"} if one["method"] == "ffnn:fedbn" else one for one in methods]
        of_the_run = {key: value for one in self.features for key, value in OF_THE_RUN.get(one, {}).items()}
        if Feature.PRETRAINED in self.features:
            of_the_run["pretrained__model"] = str(self.farms / "weather" / "chronos")
        return QUICK | of_the_run | {"methods": methods, "plugins": [self.plugin]}

    def reason(self, scheme, features=OF_A_COMMAND):
        experiment = quick_experiment(self.farms, **self.settings([scheme]))
        (method,) = experiment.trained_methods()
        if method.federation.secure and method.capabilities.pools_readings:
            return method.capabilities.why_not[Feature.SECURE]
        if method.privacy.on and scheme in REFUSED_ONCE_TRIED:
            return REFUSED_ONCE_TRIED[scheme]
        found = obstacle(method, experiment, *features & self.features)
        return found and found[1]

    def run(self, schemes, name="run"):
        if Feature.DEPLOYMENT not in self.features:
            return quick_run(self.farms, self.folder / name, **self.settings(schemes))
        own = {"plugins": self.plugin, "policy": self.farms / "weather" / "policy.yaml"}
        nodes = [{"data": self.farms / f"{farm}.csv"} | own for farm in FARMS]
        deploy(nodes, self.folder / name, **self.settings(schemes))
        return fl_energy.open_run(self.folder / name)

    def go_on(self, run, label):
        """With the commands that follow a run."""
        given, out = {"plugins": [self.plugin]}, self.folder / label.replace(":", "-")
        if Feature.UPDATE in self.features:
            run = fl_energy.update(run, self.farms, label, given, out=out / "updated", quiet=True)
            assert set(run.methods[label]["update"]) == set(FARMS)
        if Feature.JOIN in self.features:
            given |= {"out": out / "joined", "split.train": "12d", "training.epochs": 1}
            run = fl_energy.join(run, self.farms / "east.csv", label, given, quiet=True)
            label = run.adapted_method
        assert np.isfinite(run.summary().loc[label, ["nrmse", "nquantile_loss"]].astype(float)).all()
        return run, label

    def check(self, schemes):
        refused = {one: reason for one in schemes if (reason := self.reason(one, {Feature.DEPLOYMENT}))}
        for scheme, reason in refused.items():
            with pytest.raises(InputError, match=re.escape(reason)):
                self.run([scheme], "refused")
        assert not (self.folder / "refused").exists()
        if not (others := [one for one in schemes if one not in refused]):
            return
        run = self.run(others)
        for scheme, label in zip(others, (one.label for one in run.config.trained_methods()), strict=True):
            assert all(IN_EFFECT[one](run, run.methods[label]) for one in self.features & IN_EFFECT.keys()), label
            if reason := self.reason(scheme):
                with pytest.raises(InputError, match=re.escape(reason.removeprefix("it "))):
                    self.go_on(run, label)
                continue
            last, label = self.go_on(run, label)
            if last.stored.local_sites and scheme in ("finetune", "zero-shot"):
                data = self.farms / "east.csv" if Feature.JOIN in self.features else self.farms
                rows = fl_energy.forecast(last, data, label, now="2023-02-13 10:00", plugins=self.plugin)
                assert set(rows["status"]) == {"ok"} and np.isfinite(rows["q0.9"]).all()


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path / "home"))


def test_every_feature_is_tried():
    assert {*OF_A_METHOD, *OF_THE_RUN, *OF_A_COMMAND} == set(Feature)


@pytest.mark.parametrize("feature", Feature, ids=str)
@pytest.mark.parametrize("variants", [False, *by_hand(True)])
def test_every_scheme(farms, tmp_path, feature, variants):
    Case(farms, tmp_path, {feature}).check([one for one in SCHEMES if (one in VARIANTS) == variants])


# An update among nodes needs a hub, and so is tried in tests/deployment.
PAIRS = [pair for pair in combinations(Feature, 2) if {*pair} != {Feature.UPDATE, Feature.DEPLOYMENT}]


@pytest.mark.parametrize("pair", PAIRS, ids=" with ".join)
@pytest.mark.by_hand
def test_every_pair(farms, tmp_path, pair):
    Case(farms, tmp_path, set(pair)).check(["finetune"])


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"federation": {"secure": True, "min_replies": 0.3}}, "more than half"),
        ({"federation__secure": True, "faults__garbage": "alder"}, "masks would hide the garbage"),
        ({"privacy__epsilon": 8, "clustering__by": "updates"}, "reads clean updates"),
        ({"privacy": {"epsilon": 8, "mode": "record"}, "training__optimizer": "pso"}, "needs gradients"),
        ({"privacy__epsilon": 8, "clustering__by": "hyperparameters", "split": {"refit": "2d"}}, "not be added up"),
    ],
)
def test_what_conflicts_only_with_certain_settings(fleet, tmp_path, settings, reason):
    with pytest.raises(InputError, match=reason):
        quick_run(fleet, tmp_path / "run", **settings)


def test_no_scheme_that_needs_single_updates_states_secure_sums_or_privacy():
    for name in ("boosting", "fedmedian", "one-shot", "pooled", "pooled-sample"):
        assert not {Feature.SECURE, Feature.PRIVACY} & {*capabilities_of(name).works_with}


NEW_SCHEME = """
from fl_energy.config.schemes import Capabilities, Feature, Sends
from fl_energy.federation.client.participant import answers
from fl_energy.federation.protocol.messages import Content, MessageType, TaskRequest, Weighted
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.federation.secure.sums import means_over

class Bare(Content):
    values: list[float]
    weight: float

NUDGE = MessageType("train.nudge", TaskRequest, {reply}, Sends.WEIGHTS)

@scheme("nudge", Capabilities(["networks"], [Sends.WEIGHTS], works_with={works_with}))
class Nudge(Scheme):
    def play_round(self, number):
        (self.by,) = means_over(self.link, {sums}, NUDGE, TaskRequest(task=self.task))
        return RoundOutcome(self.by, self.by, 3)

    def finish(self):
        return {{"vector": self.task.network.initial * self.by}}

@answers(NUDGE)
def nudge(participant, request):
    return {reply}(values=[len(participant.settings.name) + participant.settings.name.count("r")], weight=1)
"""
SUMS = "self.sums"


@pytest.mark.parametrize(
    ("works_with", "reply", "sums", "refusal"),
    [
        ("[]", "Weighted", SUMS, "does not state that it works with secure sums"),
        ("[Feature.SECURE]", "Weighted", None, "only within a secure sum"),
        ("[Feature.SECURE]", "Bare", SUMS, "only within a secure sum"),
        ("[Feature.SECURE]", "Weighted", SUMS, None),
    ],
)
def test_a_scheme_in_one_new_file_is_refused_under_secure_until_it_can_be_summed(
    fleet, tmp_path, wiretap, works_with, reply, sums, refusal
):
    (tmp_path / "nudge.py").write_text(NEW_SCHEME.format(works_with=works_with, reply=reply, sums=sums))
    settings = {"methods": ["ffnn:nudge"], "plugins": [tmp_path / "nudge.py"], "federation__secure": True}
    if refusal:
        with pytest.raises(InputError, match=refusal):
            quick_run(fleet, tmp_path / "run", **settings)
    else:
        assert quick_run(fleet, tmp_path / "run", **settings).history["train_loss"].tolist() == pytest.approx([6])
    assert not any("values" in reply.facts for _, _, reply, _ in wiretap)
