"""The total of a morning and of a score. The sums since the run come from the files here, or from remote sites."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from fl_energy.errors import InputError, listing
from fl_energy.evaluation.scorecard import Score
from fl_energy.forecasting.community import outlook
from fl_energy.forecasting.community.prices import Prices
from fl_energy.forecasting.community.roster import Community, merged
from fl_energy.forecasting.community.terms import SiteTerms
from fl_energy.forecasting.community.total_clock import DAY, ROW, read_until, settled
from fl_energy.forecasting.community.total_scores import as_predictions, scored_rows, total_scores
from fl_energy.forecasting.origins import as_instant
from fl_energy.runs.run_tables import read_parquet
from fl_energy.runs.total_names import TOTAL
from fl_energy.workflows.fresh.replay import ISSUED, pasts_for_total
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.fresh.site_files import SiteFiles

# From the methods, the rows, the last time whose readings may be summed, and the run's own sums: the newer ones.
Summing = Callable[[Community, Sequence[str], pd.DataFrame, pd.Timestamp, pd.DataFrame], pd.DataFrame]

_DAYS_REPLAYED = 28
_NO_BASELINE = "There is no total, as remote sites give it no baseline. Choose a trained method."
_TROUBLES = {
    outlook.NO_QUORUM: "Under half of its sites are heard from, so its own usual day stands in.",
    outlook.STOOD_IN: "{silent} silent site(s) are stood in for, and its interval is wider.",
    outlook.NOT_OK: "It has the forecast of a site that is not ok.",
    outlook.FEW_ERRORS: "It has too few errors to calibrate on, so its interval is a guess from the sites' own.",
    outlook.NO_PRICES: "No price is known for some steps, so their bid is the median.",
}


def summing_files(models: SavedModels, files: SiteFiles, given: pd.DataFrame | None, notes: list[str]) -> Summing:
    """`given` are forecasts that need no replay."""

    def sums(
        community: Community, labels: Sequence[str], rows: pd.DataFrame, until: pd.Timestamp, _: pd.DataFrame
    ) -> pd.DataFrame:
        if moved := [one.name for one in files.known if one.group not in (None, community.sites[one.name].group)]:
            notes.append(f"sites.csv gives {listing(moved)} another group, which counts only after an `update`.")
        clock, pasts = community.clock, pasts_for_total(models, files, labels, rows["origin"], given)
        terms = {name: SiteTerms.of(past, rows, labels, clock.preparation, clock.step) for name, past in pasts}
        newest = [one.newest for one in terms.values() if one.newest]
        return merged(*community.added_up(terms, rows, labels, summed_until(newest, until, rows)))

    return sums


def summed_until(newest: Sequence[pd.Timestamp], until: pd.Timestamp, rows: pd.DataFrame) -> pd.Timestamp:
    return min(until, read_until(newest) if newest else rows["time"].min() - DAY)


@dataclass
class FreshTotal:
    models: SavedModels
    summing: Summing
    # What the user should know of its prices.
    troubles: list[str]

    def __post_init__(self) -> None:
        assert self.models.run is not None
        self.community, file = Community.of(self.models.run.stored), self.models.paths.total_sums
        if not file.exists():
            raise InputError(f"{self.models.paths.root} has no total yet. Finish it with `fl-energy run --resume`.")
        self._tested = read_parquet(file)

    def of_morning(self, label: str, origins: pd.Series) -> pd.DataFrame | None:
        """Rows like the sites'. The origins since the run are summed too, for their errors."""
        community, first, last = self.community, origins.min(), origins.max()
        if not community.to_sum([label]):
            self.troubles.append(_NO_BASELINE)
            return None
        rows = community.clock.rows(first - _DAYS_REPLAYED * DAY, last)
        today, newer = rows["origin"].isin(origins), rows["time"] > community.end_of("test")
        if self.models.inputs_of(label)[0].pretrained:
            newer &= rows["origin"].isin(rows["origin"].unique()[-_DAYS_REPLAYED:])
        rows = self._priced(rows[today | newer])
        wanted = rows[rows["origin"].isin(origins)].reset_index(drop=True)
        # What the run before has summed is of other models, and perhaps of other sites.
        tested = self._tested[~(self._tested["inherited"] & self._tested["origin"].isin(origins))]
        sums = self.summing(community, [label], rows, settled(wanted["newest"]).max(), tested)
        table = outlook.outlook(community, merged(tested, sums), label, wanted)
        for (name, status), own in table[table["status"] != "ok"].groupby(["site", "status"], sort=False):
            self.troubles.append(f"{name!r} is {status}: {_TROUBLES[status].format(silent=int(own['silent'].max()))}")
        return as_predictions(table).drop(columns="actual").assign(status=table["status"])

    def added_to(
        self, score: Score, label: str, since: pd.Timestamp | None, issued: pd.DataFrame | None = None
    ) -> Score:
        """`label` is the method whose terms are summed. The total's rows among those `issued` take their place."""
        community, clock, end = self.community, self.community.clock, self.community.end_of("test")
        labels = [label, *(one for one in score.by_site["method"].unique() if one not in (label, score.method))]
        if label not in (labels := community.to_sum(labels)):
            return replace(score, warnings=[*score.warnings, _NO_BASELINE])
        rows = clock.rows(community.start_of("test") - DAY - clock.step, score.span[1])
        rows = self._priced(rows[community.is_in("test", rows) & (rows["time"] <= score.span[1])])
        newer = rows[rows["time"] > end].reset_index(drop=True)
        sums = self.summing(community, labels, newer, score.span[1], self._tested) if len(newer) else None
        wanted = rows.groupby("origin")["time"].transform("min") >= score.span[0]
        if since is not None:
            wanted &= rows["origin"] >= as_instant(since, clock.zone, clock.tick.tz is not None, "--since")
        if issued is not None:
            wanted = rows["origin"].isin(issued["origin"]) & (wanted | (since is None))
        table = pd.DataFrame()
        if wanted.any():
            table = scored_rows(
                community, merged(self._tested, sums), labels, rows[wanted].reset_index(drop=True), issued is not None
            )
        if issued is not None and len(table):
            table = _as_issued(table, label, issued[issued["site"].isin(community.series)])
        warnings = score.warnings + self.troubles
        if not (len(table) and (table["site"] == TOTAL).any()):
            why = "The total is not scored: it has no forecast for a time at which every site has a reading."
            return replace(score, warnings=[*warnings, why])
        table["week"] = clock.wall(table["time"]).to_period("W").start_time.as_unit("us")
        scores, by_week = total_scores(community, table), total_scores(community, table, ["week"])
        return replace(score, warnings=warnings).with_total(
            scores, by_week, as_predictions(table[table["method"] == score.method])
        )

    def _priced(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A morning does not wait for its prices."""
        prices, rows = self.community.prices, rows.reset_index(drop=True)
        try:
            return prices.of(rows)
        except InputError as error:
            self.troubles.append(f"prices.file is not used. {error}")
            return Prices(prices.settings.but(file=None), prices.clock).of(rows)


def _as_issued(table: pd.DataFrame, label: str, issued: pd.DataFrame) -> pd.DataFrame:
    """Only the rows that were issued, for every method."""
    keys = ["site", *ROW]
    outputs = [name for name in as_predictions(table).columns[6:] if name in issued]
    own = table[table["method"] == label].drop(columns=outputs).merge(issued[keys + outputs], on=keys)
    others = table[table["method"] != label].merge(own[keys], on=keys)
    return pd.concat([own.assign(method=ISSUED), others], ignore_index=True)[table.columns]
