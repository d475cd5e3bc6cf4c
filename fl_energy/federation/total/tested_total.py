"""The total in a backtest, and in a study's trial."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from fl_energy.errors import InputError, listing
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.total.gathering import tested_sums
from fl_energy.forecasting.community.roster import Community, merged
from fl_energy.forecasting.community.total_clock import ROW, stamp_of
from fl_energy.forecasting.community.total_scores import as_predictions, scored_rows, total_scores
from fl_energy.runs.observer import TotalResult
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.run_tables import read_parquet
from fl_energy.runs.total_names import TOTAL


@dataclass(frozen=True)
class TotalOfSites:
    link: Link
    community: Community
    paths: RunPaths

    def on_the_test(self, labels: Sequence[str]) -> TotalResult:
        """An update goes on from the errors of the run before, up to its own test."""
        community, rows, before = self.community, self.community.rows_within("validation", "test"), None
        if not (labels := community.to_sum(labels)):
            raise InputError("No trained method has finished, and remote sites give no baseline to the total.")
        if self.paths.total_before.exists():
            before = read_parquet(self.paths.total_before)
            before = before[before["method"].isin(labels) & ~community.is_in("test", before)]
            # A part that has been renamed since must not count twice.
            before = before[before["part"].isin(community.parts)].assign(inherited=True)
        sums = merged(before, tested_sums(self.link, community, labels, rows, self.paths))
        test = rows[community.is_in("test", rows)].reset_index(drop=True)
        table = scored_rows(community, sums, labels, test)
        scored = len(table[table["site"] == TOTAL].drop_duplicates(ROW))
        why = (
            f"The total is scored on {scored:,} of its {len(test):,} test rows. In the others a site has no reading"
            + ", or was not in the one sum that those times may have" * community.is_remote
        )
        by_lead = total_scores(community, table, ["lead"]).filter(regex="^(?!cost|n_priced)")
        end = community.end_of("test")
        if ended := [name for name, site in community.tested.items() if stamp_of(site.periods["test"][1]) < end]:
            why += f". The readings of {listing(ended)} end early; if it has left, give --exclude"
        warnings = [f"{why}."] * (scored < 0.9 * len(test))
        return TotalResult(sums, as_predictions(table), total_scores(community, table), by_lead, warnings)

    def cost_on_validation(self, label: str) -> float:
        rows = self.community.rows_within("validation", "validation")
        table = scored_rows(
            self.community, tested_sums(self.link, self.community, [label], rows, self.paths), [label], rows
        )
        scores = total_scores(self.community, table[table["site"] == TOTAL])
        return float(scores.get("cost", pd.Series([float("nan")])).iloc[0])
