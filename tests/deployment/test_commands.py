"""Every command among a hub's nodes, beside the same command on the pooled files."""

import json
import re

import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError, RunError
from fl_energy.cli import main
from fl_energy.deployment.alone import Alone
from fl_energy.deployment.node_service import Node
from fl_energy.federation.client.participant import ACTIONS
from fl_energy.runs.site_home import SiteHome
from fl_energy.tracking.recorder import Recorder
from tests.deployment.hub import SETTINGS, day, federation, write_home
from tests.fleet import assert_same_scores, statuses
from tests.wire import Wire

pytestmark = pytest.mark.slow
NAMES = ["ash", "box", "elm"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    with federation(tmp_path_factory.mktemp("federation"), NAMES) as made:
        made.real, made.simulated = made.run("real"), made.simulate("simulated")
        yield made


@pytest.fixture
def fed(trained):
    """With the files, policies and members that it had after its run."""
    policies = {name: (trained.home(name) / "policy.yaml").read_text() for name in NAMES}
    yield trained
    for name in trained.nodes.keys() - {*NAMES}:
        trained.switch_off(name)
        fl_energy.remove(trained.hub, trained.home(name) / "node.pub")
        (trained.data / f"{name}.csv").unlink()
    for name in NAMES:
        (trained.home(name) / "policy.yaml").write_text(policies[name])
        fl_energy.admit(trained.hub, trained.home(name) / "node.pub")
        if name not in trained.nodes:
            trained.switch_on(name)
    trained.advance(40, NAMES)


def kept(fed, *names):
    table = pd.concat([pd.DataFrame(json.loads((fed.home(name) / "forecast.json").read_text())) for name in names])
    times = {key: pd.to_datetime(table[key]).dt.as_unit("us") for key in ("origin", "time")}
    return table.assign(**times).reset_index(drop=True)


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected.reset_index(drop=True), check_dtype=False, rtol=1e-5)


def test_a_run_equals_its_simulation_and_each_site_learns_its_default(fed):
    assert_same_scores(fed.real, fed.simulated)
    for name in NAMES:
        record = json.loads((fed.home(name) / "current" / "site.json").read_text())
        assert (record["name"], record["default"]) == ("real", fed.simulated.best_method)
        assert not list((fed.home(name) / "readings-in-use").iterdir())


def test_forecasts_stay_at_their_sites_unless_the_policy_lets_them_go(fed, caplog):
    fed.advance(42)
    fed.allow("box", forecasts=True)
    expected = fl_energy.forecast(fed.simulated, fed.data, now=day(42))
    table = fl_energy.forecast(fed.real.path, federation=fed.hub, now=day(42))

    assert statuses(table) == dict.fromkeys(NAMES, "ok") and not caplog.records
    assert table.groupby("site")["forecast"].count().to_dict() == {"ash": 0, "box": 24, "elm": 0}
    assert_same(table.dropna().reset_index(drop=True), expected[expected["site"] == "box"])
    assert_same(kept(fed, *NAMES), expected)
    assert len(pd.read_csv(fed.home("ash") / "forecast.csv")) == 24
    sent = {name: set(fl_energy.ledger(fed.home(name)).messages["kind"]) for name in NAMES}
    assert [name for name in NAMES if "forecasts" in sent[name]] == ["box"]


def test_the_total_is_that_of_the_forecasts_that_leave_and_says_so(fed, tmp_path, capsys):
    fed.allow("ash", forecasts=True)
    assert main(["forecast", str(fed.real.path), "--total", "--out", str(tmp_path / "f.json")]) == 0
    assert "The total lacks 'box', 'elm'" in capsys.readouterr().err
    assert statuses(pd.read_json(tmp_path / "f.json"))["total"] == "sites-missing"
    for name in NAMES:
        fed.allow(name, forecasts=True)
    table, expected = (fl_energy.forecast(*one, total=True) for one in ([fed.real], [fed.simulated, fed.data]))
    assert_same(table[["site", "time", "forecast", "status"]], expected[["site", "time", "forecast", "status"]])


def test_without_a_time_a_site_that_lags_is_stale_as_in_a_simulation(fed):
    fed.advance(44, ["ash", "box"])
    (fed.data / "box.csv").unlink()
    expected = fl_energy.forecast(fed.simulated, fed.data)
    assert statuses(expected) == {"ash": "ok", "box": "missing-usual-day", "elm": "stale-usual-day"}
    assert statuses(fl_energy.forecast(fed.real)) == statuses(expected)
    assert_same(kept(fed, *NAMES), expected)
    assert "stale" in (fed.home("elm") / "forecast.txt").read_text()
    with pytest.raises(InputError, match=r"With strict.*'box' is missing-usual-day"):
        fl_energy.forecast(fed.real, strict=True)


def test_a_site_that_is_off_is_named_and_one_that_has_left_is_out(fed, capsys):
    fed.switch_off("ash")
    fl_energy.remove(fed.hub, "box")
    assert statuses(fl_energy.forecast(fed.real, now=day(40))) == {"ash": "unreachable", "elm": "ok"}
    assert main(["coordinator", "status", str(fed.hub), "--json"]) == 3
    ash, elm = json.loads(capsys.readouterr().out)["sites"]
    assert ash["problems"] == ["it is not connected"] and "unreachable" in ash["last_trouble"]
    assert (elm["problems"], elm["run"], elm["newest_reading"]) == ([], "real", "2023-04-10T09:00:00Z")
    with pytest.raises(RunError, match="'ash' cannot take part: it is not connected"):
        fed.run("without-ash", **{"cluster.wait": 0})
    assert not (fed.folder / "without-ash").exists()


def test_no_reading_from_before_a_policys_start_leaves_in_a_forecast(fed):
    fed.allow("ash", forecasts=True, start=day(39)[:10])
    told = fl_energy.forecast(fed.real, method="seasonal-naive", now=day(39, "10:00")).query("site == 'ash'")
    before = pd.read_csv(fed.data / "ash.csv")["load"][: 39 * 24]
    assert len(told) == 24 and not set(told["forecast"].round(4)) & set(before[-14:])


def test_a_failed_forecast_shows_in_the_status_and_at_the_site_until_the_next(fed, tmp_path):
    fed.allow("ash", columns=["other"])
    assert main(["forecast", str(fed.real.path), "--now", day(40), "--out", str(tmp_path / "told.csv")]) == 0
    told = pd.read_csv(tmp_path / "told.csv")
    assert told["time"].isna().all() and list(told["origin"].isna()) == [True, False, False]
    assert fl_energy.coordinator_status(fed.hub).problems == ["ash: it has failed to forecast."]
    assert "an earlier one" in (fed.home("ash") / "forecast.txt").read_text()
    fed.allow("ash", columns=["load"])
    fl_energy.forecast(fed.real, now=day(40))
    assert not fl_energy.coordinator_status(fed.hub).problems


def test_a_replay_leaves_what_was_issued_that_morning(fed):
    issued = fed.home("ash") / "issued"
    fl_energy.forecast(fed.real, now=day(37))
    fl_energy.forecast(fed.real, now=day(38))
    fl_energy.forecast(fed.real, method="persistence", now=day(37))
    assert set(pd.read_csv(min(issued.iterdir()))["method"]) == {fed.real.best_method}
    for file in issued.iterdir():
        file.unlink()


def test_a_site_forecasts_alone_from_its_home(fed):
    fl_energy.forecast(fed.real, now=day(40))
    fed.advance(43)
    expected = fl_energy.forecast(fed.simulated, fed.data / "ash.csv")
    assert_same(fl_energy.forecast(fed.home("ash")), expected)
    Alone(SiteHome(fed.home("ash"))).forecast_if_due()
    assert_same(kept(fed, "ash"), expected)
    # An older forecast never takes a newer one's place.
    fed.advance(41)
    Alone(SiteHome(fed.home("ash"))).forecast_if_due()
    assert_same(kept(fed, "ash"), expected)


def test_scores_equal_the_simulations_until_two_would_differ_by_a_few_readings(fed, tmp_path):
    fed.advance(54)
    real, expected = fl_energy.score(fed.real, out=tmp_path / "score"), fl_energy.score(fed.simulated, fed.data)
    assert_same(real.by_site, expected.by_site)
    weeks = real.by_week.merge(expected.by_week, on=["method", "site", "week", "n"])
    assert list(weeks["nrmse_x"]) == [float(f"{one:.2g}") for one in weeks["nrmse_y"]]
    assert (
        len(weeks) == len(real.by_week) > 0 and real.predictions.empty and (tmp_path / "score" / "score.html").exists()
    )
    assert (fed.home("ash") / "score" / "predictions.parquet").exists()

    table = pd.read_csv(fed.data / "ash.csv")
    table.drop(index=len(table) - 30).to_csv(fed.data / "ash.csv", index=False)
    again = fl_energy.score(fed.real)
    errors = again.by_site.query("site == 'ash'")["nrmse"]
    assert list(errors) == [float(f"{one:.2g}") for one in errors] and "'ash' have two digits" in again.warnings[-1]


@pytest.mark.by_hand
def test_sites_score_the_forecasts_that_they_have_kept(fed):
    for home in map(fed.home, NAMES):
        for file in home.glob("issued/*"):
            file.unlink()
    issued = []
    for today in (60, 61):
        fed.advance(today)
        fl_energy.forecast(fed.real, now=day(today))
        issued.append(fl_energy.forecast(fed.simulated, fed.data, now=day(today)))
    fed.advance(64)
    expected = fl_energy.score(fed.simulated, fed.data, forecasts=issued)
    assert_same(fl_energy.score(fed.real, issued=True).by_site, expected.by_site)


def test_an_update_takes_in_a_newcomer_and_keeps_the_models_of_a_site_that_is_off(fed):
    fed.advance(52)
    fed.add("fir", write_home(fed.data / "fir.csv", 52, since=25))
    fed.switch_off("box")
    real = fl_energy.update(fed.real, federation=fed.hub, out=fed.folder / "u", quiet=True)
    expected = fl_energy.update(fed.simulated, fed.data_of("ash", "elm", "fir"), out=fed.folder / "su", quiet=True)
    assert_same_scores(real, expected)
    assert "Site 'box' keeps its old models" in " ".join(real.record["warnings"])
    assert (fed.home("ash") / "current").resolve().parent.name == real.record["id"]

    fed.switch_on("box")
    fed.advance(53)
    assert statuses(fl_energy.forecast(real, now=day(53))) == dict.fromkeys([*NAMES, "fir"], "ok")
    assert_same(kept(fed, *NAMES, "fir"), fl_energy.forecast(expected, fed.data, now=day(53)))

    fed.advance(62, NAMES)
    write_home(fed.data / "fir.csv", 62, since=25)
    fl_energy.remove(fed.hub, "elm")
    real = fl_energy.update(real, out=fed.folder / "u2", quiet=True)
    without = {"data.exclude": ["elm"]}
    expected = fl_energy.update(expected, fed.data, overrides=without, out=fed.folder / "su2", quiet=True)
    # Two days are too few for a site to tell each lead's score.
    assert_same_scores(real, expected, by_lead=False)
    assert statuses(fl_energy.forecast(real, now=day(62))) == dict.fromkeys(["ash", "box", "fir"], "ok")
    assert_same(kept(fed, "ash", "box", "fir"), fl_energy.forecast(expected, fed.data, now=day(62)))


def test_no_reply_after_a_run_holds_a_reading_or_a_path(fed, monkeypatch):
    heard, answer = {}, Node.answer

    def overheard(self, message, header):
        reply = answer(self, message, header)
        heard.setdefault(message.metadata.message_type, []).append(json.dumps(Wire.of(reply).facts))
        return reply

    monkeypatch.setattr(Node, "answer", overheard)
    fed.allow("ash", forecasts=True)
    fed.advance(52)
    fl_energy.forecast(fed.real)
    fl_energy.score(fed.real)
    fl_energy.coordinator_status(fed.hub)
    fl_energy.update(fed.real, method="ffnn:local", out=fed.folder / "overheard", quiet=True)
    remote = {name for name, action in ACTIONS.items() if ".workflows." in action.__module__}
    assert heard.keys() >= remote - {"query.roll", "query.total_fresh"}
    told = " ".join(text for name in (*remote, "query.status") for text in heard.get(name, ()))
    readings = {str(one) for file in fed.data.iterdir() for one in pd.read_csv(file)["load"] if len(str(one)) == 6}
    assert len(readings) > 1000 and readings & {*re.findall(r"\d+\.\d+", told)} == set() and str(fed.folder) not in told


def test_only_the_nodes_that_a_run_lacks_join_it(fed):
    with pytest.raises(InputError, match="no node that the run lacks"):
        fl_energy.join(fed.real, federation=fed.hub, overrides={"out": fed.folder / "j"})
    fed.add("oak", write_home(fed.data / "oak.csv", 40, since=10))
    real = fl_energy.join(fed.real, federation=fed.hub, overrides={"out": fed.folder / "j"}, quiet=True)
    expected = fl_energy.join(fed.simulated, fed.data / "oak.csv", overrides={"out": fed.folder / "sj"}, quiet=True)
    assert_same_scores(real, expected)
    assert statuses(fl_energy.forecast(real, now=day(40))) == {"oak": "ok"}
    assert_same(kept(fed, "oak"), fl_energy.forecast(expected, fed.data / "oak.csv", now=day(40)))


def test_a_run_outlasts_its_hub_and_resumes_on_the_readings_that_it_began_with(fed, monkeypatch):
    before = (fed.home("ash") / "current").resolve()

    def on_round(self, method, record):
        if (method.label, record.round) == ("ffnn:local", 1):
            fed.advance(45)
            fed.kill()
            fed.start()
        if (method.label, record.round) == ("ffnn:finetune", 2):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Recorder, "on_round", on_round)
        fed.run("broken")
    fed.add("yew", write_home(fed.data / "yew.csv", 45))
    assert_same_scores(fl_energy.resume(fed.folder / "broken", quiet=True), fed.simulated)
    assert (fed.home("ash") / "current").resolve() == before


def test_a_study_equals_its_simulation(fed):
    study = {
        "experiment": SETTINGS | {"methods": ["ffnn:fedavg"], "federation": {"rounds": 2}},
        "space": {"training.batch_size": [4, 8]},
        "searcher": "grid",
        "early_stopping": False,
    }
    real = fl_energy.tune(study | {"out": fed.folder / "study"}, federation=fed.hub, quiet=True)
    for size, value in real.trials[["training.batch_size", "value"]].to_numpy():
        settings = {"methods": ["ffnn:fedavg"], "federation.rounds": 2, "training.batch_size": int(size)}
        simulated = fed.simulate(f"trial-{size}", **settings)
        assert value == pytest.approx(simulated.methods["ffnn:fedavg"]["validation_nrmse"], rel=1e-5)
    assert len(real.trials) == 2 and real.best_run.record["members"].keys() == {*NAMES}


def test_a_careful_policy_refuses_synthetic_windows_and_the_site_can_be_left_out(fed):
    for name in ("ash", "box"):
        fed.allow(name, schemes=["one-shot", "fedavg"])
    with pytest.raises(InputError, match="'elm' refuses, by its policy's rule 'schemes'"):
        fed.run("refused", methods=["ffnn:one-shot"])
    assert "rule 'schemes'" in fl_energy.coordinator_status(fed.hub).sites[-1]["last_trouble"]
    settings = {"methods": ["ffnn:fedavg"], "data.exclude": ["elm"], "seeds": [0, 1]}
    real, expected = fed.run("two", **settings), fed.simulate("simulated-two", **settings)
    for seed in (0, 1):
        assert_same_scores(real.seeds[seed], expected.seeds[seed])
    fl_energy.forecast(real, now=day(40))
    assert_same(kept(fed, "ash", "box"), fl_energy.forecast(expected, fed.data, now=day(40)))


@pytest.mark.by_hand
def test_the_morning_sums_the_neighbours_first(fed):
    for name in NAMES:
        fed.allow(name, schemes=["local", "fedavg", "neighbours"])
    settings = {"issue": [], "deliver": None, "methods": ["ffnn:fedavg"], "federation.secure": True}
    settings |= {"features.neighbours": True, "features.fewest_neighbours": 3}
    real, expected = fed.run("near", **settings), fed.simulate("simulated-near", **settings)
    fed.advance(41)
    assert statuses(fl_energy.forecast(real)) == dict.fromkeys(NAMES, "ok")
    assert_same(kept(fed, *NAMES), fl_energy.forecast(expected, fed.data))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run DATA --federation HUB --target load", "Drop DATA"),
        ("run --federation HUB --target load --runtime inline", "Drop --runtime"),
        ("run --federation HUB --target load --weather w.csv", "Drop --weather"),
        ("run --federation HUB --target load --methods ffnn:pooled", "would take readings off their nodes"),
        ("run --federation HUB --target load --exclude ahs", "no site 'ahs'"),
        ("run --federation DATA --target load", "is no hub"),
        ("submit e.yaml --target load", "on its hub's machine"),
        ("forecast REAL --federation HUB --data DATA", "Drop --data"),
        ("forecast REAL --data DATA", "Give --federation"),
        ("forecast REAL --address auto", "by --federation alone"),
        ("forecast REAL --method nothing", "no finished method"),
        ("forecast SIMULATED --federation HUB", "on this machine"),
        ("forecast SIMULATED", "--data"),
        ("score REAL --forecasts DATA", "Give --issued"),
        ("score SIMULATED --data DATA --issued", "--forecasts"),
        ("update REAL --runtime inline", "Drop --runtime"),
        ("update REAL", "an update needs"),
        ("join REAL --federation HUB --data DATA", "Drop --data"),
    ],
)
def test_what_cannot_be_is_refused_with_its_cause(fed, words, cause, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    paths = {"DATA": fed.data, "HUB": fed.hub, "REAL": fed.real.path, "SIMULATED": fed.simulated.path}
    (tmp_path / "e.yaml").write_text("cluster: {hub: hub}")
    fed.advance(30 if words == "update REAL" else 40)
    assert main([str(paths.get(word, word)) for word in words.split()]) == 2
    assert cause.replace("DATA", str(fed.data)) in capsys.readouterr().err
