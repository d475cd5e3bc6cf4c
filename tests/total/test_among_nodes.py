"""The total of a federation: its simulation's numbers, from sums of which no two differ by a site."""

import shutil
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.data.sites.catalog import Site
from fl_energy.forecasting.community.roster import Community
from fl_energy.runs.total_ledger import TotalLedger
from tests.deployment.hub import day, federation, write_home
from tests.fleet import statuses
from tests.total.test_backtest_and_mornings import WITH_TOTAL, of

NAMES = ["ash", "box", "elm", "fir"]


def assert_same_total(one, other):
    columns = ["time", "forecast", "q0.1", "q0.9", "bid", "status"]
    pd.testing.assert_frame_equal(*(of(table, "total").filter(columns) for table in (one, other)), atol=1e-4)


@pytest.mark.slow
def test_a_fortnight_with_a_dropout_a_late_meter_and_a_leaver(tmp_path, monkeypatch):
    learnt, as_sums = [], Community.as_sums

    def overheard(self, values, rows, labels, members, until):
        table = as_sums(self, values, rows, labels, members, until)
        learnt.extend([table.assign(members=" ".join(members))] * self.is_private)
        return table

    monkeypatch.setattr(Community, "as_sums", overheard)
    with federation(tmp_path, NAMES, until=45) as fed:
        real, simulated = fed.run("real", **WITH_TOTAL), fed.simulate("simulated", **WITH_TOTAL)
        assert_same_total(real.predictions(), simulated.predictions("lightgbm:local"))
        pd.testing.assert_frame_equal(real.total, simulated.total.tail(1).reset_index(drop=True), atol=1e-3)
        assert set(real.predictions()["site"]) == {"total"}

        fed.advance(48)
        told = fl_energy.forecast(real, now=day(48))
        assert_same_total(told, fl_energy.forecast(simulated, fed.data, now=day(48)))
        assert of(told, "ash")["forecast"].isna().all()

        fed.advance(49)
        fed.switch_off("fir")
        without = fl_energy.forecast(real, now=day(49))
        whole = of(fl_energy.forecast(simulated, fed.data, now=day(49)), "total")
        assert statuses(without)["total"] == "silent-stood-in"
        assert of(without, "total")["forecast"].sum() == pytest.approx(whole["forecast"].sum(), rel=0.15)
        fed.switch_on("fir")
        assert list(of(fl_energy.forecast(real, now=day(49)), "total")["forecast"]) == list(
            of(without, "total")["forecast"]
        )

        fed.advance(53)
        write_home(fed.data / "elm.csv", 50)
        assert statuses(fl_energy.forecast(real, now=day(53)))["total"] == "silent-stood-in"
        fed.advance(59)
        shutil.move(real.path / "total" / "since.parquet", tmp_path)
        assert statuses(fl_energy.forecast(real, now=day(59)))["total"] == "ok"
        assert fl_energy.score(real).total["cost_alone"].notna().all()
        assert fl_energy.score(real, issued=True).total.query("method == 'issued'")["n"].item() == 48

        fl_energy.remove(fed.hub, "ash")
        updated = fl_energy.update(real, out=tmp_path / "updated", quiet=True)
        assert "one sum that those times may have" in " ".join(updated.record["warnings"])
        assert statuses(fl_energy.forecast(updated, now=day(48)))["total"] == "no-quorum-usual-day"
        assert "total" not in statuses(fl_energy.forecast(updated, method="seasonal-naive"))
        fed.advance(60)
        assert statuses(fl_energy.forecast(updated, now=day(60)))["total"] == "ok"
        assert "readings and forecasts in a secure sum" in set(fl_energy.ledger(fed.home("box")).messages["kind"])

        fed.allow("box", schemes=["local"])
        with pytest.raises(InputError, match="the run uses 'total'"):
            fed.run("refused", **WITH_TOTAL)

    sums = pd.concat(learnt)
    assert set(sums["method"]) == {"lightgbm:local"}
    assert sums["members"].nunique() == 3 and sums.groupby("time")["members"].nunique().max() == 1
    assert sums.groupby("time")["actual"].nunique().max() == 1
    assert sums.groupby(["method", "origin", "time"])["forecast"].nunique().max() == 1


def test_a_ledger_lets_a_time_into_one_set_of_sites_and_a_reading_have_one_value(tmp_path):
    ledger, site = TotalLedger(tmp_path / "ledger.sqlite", "run", "UTC"), Site(site="ash", file=tmp_path / "ash.csv")
    first, *others = (list(one) for one in combinations(NAMES, 3))
    assert ledger.may_join(site, first, np.array([0, 10, 30]), 10) and ledger.may_join(site, first, np.array([0]), 10)
    assert ledger.sums_of(site, 0, 100) == [(first, [(0, 20), (30, 40)])]
    renamed = TotalLedger(ledger.file, "another", "UTC"), site.but(site="new", file=tmp_path / "new.csv")
    assert not renamed[0].may_join(renamed[1], others[0], np.array([15]), 5)
    assert ledger.may_join(site, others[0], np.array([20]), 10)
    shifted, hour = TotalLedger(ledger.file, "run", "Australia/Brisbane"), 3600 * 10**6
    assert [shifted.may_join(site, others[1], np.array([hours * hour]), hour) for hours in (-10, -50)] == [False, True]
    ledger.as_first_given(site, "load", np.array([0, 10]), np.array([[1.0, 0], [2, 1]]))
    again = ledger.as_first_given(site, "load", np.array([10, 20, 10]), np.array([[5.0, 0], [6, 0], [5, 0]]))
    assert again.tolist() == [[2, 1], [6, 0], [2, 1]]
