"""What the terminal and the pages both say about a run."""

from collections.abc import Iterable, Mapping

import pandas as pd

from fl_energy.config.schemes import capabilities_of
from fl_energy.errors import listing
from fl_energy.evaluation.disclosure import DIGITS
from fl_energy.reporting import formats
from fl_energy.reporting.local_time import LocalClock, clocks_of
from fl_energy.reporting.verdicts.gains import gains_over_seeds
from fl_energy.reporting.verdicts.typical_error import typical_error
from fl_energy.runs.record import FinishedMethod, SiteRecord
from fl_energy.runs.seed_scores import scores_by_seed, summary_over_seeds
from fl_energy.runs.stored_run import StoredRun


def guarantee(entry: FinishedMethod) -> str:
    account = entry.privacy
    assert account is not None
    earlier = account.earlier_epsilon
    summed = f"; budgets add up, and {formats.epsilon(earlier)} of it was spent before this update" if earlier else ""
    # A stored run may have an epsilon beside its clusters.
    if entry.epsilon is None or entry.clustering:
        return f"no guarantee (nominal epsilon {formats.epsilon(account.nominal_epsilon)}{summed})"
    unit = "window" if account.mode == "record" else "client"
    return f"epsilon {formats.epsilon(entry.epsilon)} at delta {entry.delta:g}, for one {unit}{summed}"


def why_default(run: StoredRun) -> str:
    if run.inherited_method:
        return "Carried over from the run before"
    return "Adapted from the shared model" if run.adapted_method else "Chosen on validation"


def on_coarse_scores(runs: list[StoredRun]) -> list[str]:
    """Of a run, or of its seeds."""
    sites = pd.concat(run.site_metrics for run in runs)
    if DIGITS not in sites or (coarse := sites.dropna(subset=DIGITS)).empty:
        return []
    return [
        f"Scores are coarse: {listing(coarse['site'].unique(), 3)} sent only {coarse[DIGITS].min():.0f} digits, so "
        "methods that look level may not be, and a small gain may come from rounding."
    ]


def on_pooled_default(run: StoredRun, default: str) -> list[str]:
    entries = run.stored.finished
    if not any(capabilities_of(entries[label].scheme).pools_readings for label in (default, *run.members_of(default))):
        return []
    return [f"{default} was trained on pooled readings. Where they may not be pooled, forecast with another --method."]


def guarantees(runs: list[StoredRun]) -> list[str]:
    """Of a run, or of its seeds. With a public draw of clients, a seed's epsilon is its own."""
    sentences = dict.fromkeys(
        f"{label}: {guarantee(entry)}"
        for run in runs
        for label, entry in run.stored.finished.items()
        if entry.privacy and not entry.shared_model_of
    )
    sentences |= dict.fromkeys(
        f"{label} took over the rounds of {shared.method}, so the two spend that epsilon once."
        for label, entry in runs[0].stored.finished.items()
        if entry.privacy and (shared := entry.shared_rounds) and shared.method in runs[0].stored.finished
    )
    added_up = f"That is for one seed's model. Releasing those of all {len(runs)} seeds adds their epsilons up."
    return [*sentences, added_up] if sentences and len(runs) > 1 else list(sentences)


def secure_sums(run: StoredRun) -> list[str]:
    labels = [
        one.label
        for one in run.config.trained_methods()
        if one.federation.secure and one.label in run.stored.finished and not one.capabilities.pools_readings
    ]
    told = (
        f"Of {listing(labels)}, the server has seen updates and losses only in secure sums. Scores came site by site."
    )
    return [told] * bool(labels)


def update_errors(run: StoredRun) -> dict[str, pd.DataFrame]:
    """By method: a row for each site that had an old model."""
    tables = {
        label: pd.DataFrame({site: one.as_json() for site, one in entry.update.items() if one.old is not None}).T
        for label, entry in run.stored.finished.items()
    }
    return {label: table.infer_objects() for label, table in tables.items() if len(table)}


def verdict_on_update(run: StoredRun) -> list[str]:
    if run.stored.updated is None:
        return []
    lines = ["Mean nRMSE on the newest days, which neither the old nor the new model had trained on:"]
    for label, sites in update_errors(run).items():
        old, new, kept = sites["old"].mean(), sites["new"].mean(), sites.index[sites["kept_old"]]
        lines.append(
            f"{label}: old {formats.fixed(old, 4)}, new {formats.fixed(new, 4)}. The new one is better at "
            f"{(sites['new'] < sites['old']).sum()} of {len(sites)} sites."
            + (f" The old one stays at {listing(kept, 5)}." if len(kept) else "")
        )
    return [*lines, "The better one has then trained on all readings up to the newest."]


def lowest_error(runs: list[StoredRun], summary: pd.DataFrame) -> list[str]:
    winner = summary.index[0]
    lowest = f"{winner} has the lowest test error: a mean nRMSE of {formats.score(summary.loc[winner], 'nrmse')}."
    return [lowest, *typical_error(runs, winner), *on_coarse_scores(runs)]


def verdict_over_seeds(runs: list[StoredRun]) -> list[str]:
    summary = summary_over_seeds(scores_by_seed(runs))
    winner, (reference, gains) = summary.index[0], gains_over_seeds(runs)
    lowest = lowest_error(runs, summary)
    if winner == reference:
        return [*lowest, "No other method beats it in the mean over seeds."]
    gain, digits = gains[winner], formats.digits_of(summary.loc[winner])
    ahead = f"It gains {formats.percent(gain.estimate, digits)} over {reference}"
    if gain.interval is None:
        return [*lowest, f"{ahead}. One seed cannot tell whether that would outlast others."]
    low, high = (formats.percent(end, digits) for end in gain.interval)
    outcome = "outlasts the seeds" if gain.outlasts_the_seeds else "does not clearly outlast the seeds, and may be luck"
    return [
        *lowest,
        f"{ahead} (95% interval {low} to {high}), and is ahead with {gain.seeds_ahead} of {gain.seeds} seeds: "
        f"the gain {outcome}.",
    ]


def split_warnings(
    sites: dict[str, SiteRecord], schemes: Iterable[str | None], clocks: Mapping[str, LocalClock] | None = None
) -> list[str]:
    """Sites share their weather, so a model that trains on one site's days knows them at the others too."""
    trained_until = {name: pd.Timestamp(site.periods["train"][1]) for name, site in sites.items()}
    last = max(trained_until, key=trained_until.__getitem__)
    early = [name for name, site in sites.items() if pd.Timestamp(site.periods["test"][0]) <= trained_until[last]]
    if not early or all(scheme in (None, "local", "join", "zero-shot") for scheme in schemes):
        return []
    clock = clocks[last] if clocks else LocalClock(sites[last].zone, sites[last].stamps)
    day = clock.day(sites[last].periods["train"][1])
    return [
        f"The sites are not split on one calendar: {last!r} trains until {day}, after the "
        f"test of {listing(early, 3)} has begun. That can flatter the methods that share a model, and change the "
        "ranking. Leave out sites that overlap little with the rest, and keep split.by at calendar."
    ]


def verdict_warnings(run: StoredRun) -> list[str]:
    schemes = [entry.scheme for entry in run.stored.finished.values()]
    # The neighbours' mean is scaled by their training periods, and so is shared too.
    schemes = ["neighbours"] if run.config.features.neighbours else schemes
    return split_warnings(run.stored.sites, schemes, clocks_of(run.stored))
