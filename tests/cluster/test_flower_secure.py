"""Secure sums and the neighbours' mean among three SuperNodes, one of which loses every other reply."""

import shutil
from collections import Counter

import pandas as pd
import pytest

import fl_energy
from tests.fleet import SITES, assert_same_scores, quick_experiment, quick_run, write_fleet
from tests.processes import CLUSTER_FILES, command, environment, saved
from tests.superlink import NEEDS_KEYS, superlink, write_app

pytestmark = [pytest.mark.slow, pytest.mark.by_hand, NEEDS_KEYS]
PATIENCE = 1500
SETTINGS = {
    "federation": {"rounds": 2, "secure": True},
    "features": {"neighbours": True, "fewest_neighbours": 3},
    "split": {},
}

# The work is done before its reply is lost. After a masked update the worker dies too, so only the disk remembers.
LOSING_APP = """
import os
from pathlib import Path

from flwr.app import Error, Message
from flwr.clientapp import ClientApp

from fl_energy import deployment
from fl_energy.runtime.flower_internals import ErrorCode
from fl_energy.runtime.superlink import PROBE


class Losing(ClientApp):
    def __call__(self, message, context):
        from tests.processes import workers_of

        reply, kind = deployment.client_app(message, context), message.metadata.message_type
        # Neither is asked a second time.
        if kind in (PROBE, "query.conclude"):
            return reply
        home = Path(os.environ["FL_ENERGY_HOME"])
        (worker,) = workers_of(home)
        with (home / "answered").open("a") as answered:
            print(kind, worker.pid, file=answered)
        if home.name != "birch" or len((home / "answered").read_text().splitlines()) % 2 == 0:
            return reply
        if kind == "train":
            worker.kill()
        return Message(Error(ErrorCode.CLIENT_APP_CRASHED, "on purpose"), reply_to=message)


client_app = Losing()


def __getattr__(name):
    return getattr(deployment, name)


__all__ = ["client_app", "server_app"]
"""


def deliver(source, folder, days):
    """The readings of so many days: all together for the simulation, and each node's own in its folder."""
    catalog = pd.read_csv(source / "sites.csv")
    for target, rows in {"together": catalog, **dict(list(catalog.groupby("site")))}.items():
        own = shutil.copytree(source / "weather", folder / target / "data" / "weather", dirs_exist_ok=True).parent
        rows.to_csv(own / "sites.csv", index=False)
        for file in rows["file"]:
            pd.read_csv(source / file).head(24 * days - 12).to_csv(own / file, index=False)


def forecast_on(home):
    (folder,) = home.glob(f"runs/*/{home.name}-*")
    words = ["forecast", folder, "--method", "lstm:fedavg", "--data", home / "data", "--out", home / "forecast.csv"]
    command("fl-energy", *words, env=environment(FL_ENERGY_HOME=home))
    return pd.read_csv(home / "forecast.csv")


def test_three_nodes_sum_securely_as_in_simulation_and_forecast_from_the_mornings_mean(tmp_path):
    source, together, out = write_fleet(tmp_path / "source"), tmp_path / "together" / "data", tmp_path / "run"
    deliver(source, tmp_path, days=18)
    inline = quick_run(together, tmp_path / "inline", **SETTINGS)
    file = saved(quick_experiment(None, cluster__wait=PATIENCE, **SETTINGS), tmp_path / "e.yaml")
    options = {"app": write_app(tmp_path / "app", LOSING_APP), "timeout": PATIENCE}

    with superlink(tmp_path, SITES) as (start_node, run_app):
        for name in SITES:
            start_node(name, tmp_path / name / "data", PYTHONPATH=CLUSTER_FILES.parent)
        output = run_app(file, out, len(SITES), **options)
        assert out.exists(), output
        run = fl_energy.open_run(out)
        assert run.status == "complete", output
        assert_same_scores(run, inline)
        pd.testing.assert_series_equal(run.history["validation_loss"], inline.history["validation_loss"], rtol=1e-5)

        deliver(source, tmp_path, days=19)
        assert set(forecast_on(tmp_path / "birch")["status"]) == {"no-neighbours-alone"}
        output = run_app("", out, len(SITES), task="neighbours", **options)
        assert "2023-03-23 11:00" in output

    expected = fl_energy.forecast(inline.path, data=together, method="lstm:fedavg").set_index("site")["forecast"]
    for name in SITES:
        issued = forecast_on(tmp_path / name)
        assert issued["status"].tolist() == ["ok", "ok"]
        assert issued["forecast"].tolist() == pytest.approx(expected[name].tolist(), rel=1e-4, abs=1e-4)

    alder, birch = (pd.read_csv(tmp_path / name / "answered", sep=" ", names=["kind", "worker"]) for name in SITES[:2])
    assert Counter(birch["kind"]) == Counter([*alder["kind"], *alder["kind"]])
    assert birch["worker"].nunique() == alder["worker"].nunique() + 2 <= 4
    kinds = set(fl_energy.ledger(tmp_path / "birch").messages["kind"])
    assert "weights in a secure sum" in kinds and "weights" not in kinds
