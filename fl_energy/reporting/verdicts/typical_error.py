"""When a method was tested and how far off it was, in the terms of the data."""

import re

import pandas as pd

from fl_energy.data.series.clock import describe_step
from fl_energy.reporting import formats
from fl_energy.reporting.local_time import clocks_of, local_periods
from fl_energy.runs.stored_run import StoredRun, comparable

# From this ratio of the largest site to the smallest, a mean in the data's unit says little about either.
_UNLIKE_SIZES = 2
_MAX_LISTED_SITES = 3
_PREFIXED = {
    f"{prefix}{base}".lower(): f"{prefix}{base}"
    for prefix in ("k", "M", "G")
    for base in ("W", "Wh", "VA", "VAh", "var", "varh", "J")
} | {"wh": "Wh"}
# In brackets a unit is taken as written, since mW is not MW.
_BRACKETED = re.compile(r"[(\[]\s*((?:[kmMG]?(?:Wh?|VAh?|J)|%|°[CF]|m³|m/s)(?:/(?:kWp?|m²|m2|h|d))?)\s*[)\]]")
# Next to a unit, these make it part of another.
_COMPOUNDING = {"/", "per", "pro", "m2", "m²", "kwp", "h", "eur", "usd", "gbp", "€", "$", "£"}


def typical_error(runs: list[StoredRun], label: str) -> list[str]:
    """Sentences on a method of a run, or of its seeds."""
    metrics = pd.concat(comparable(run, run.site_metrics) for run in runs).query("method == @label and n > 0")
    errors = metrics.groupby("site", sort=False)[["mae", "nmae"]].mean()
    if errors.empty:
        return []
    digits = formats.digits_of(metrics.min(numeric_only=True))
    return [_days_tested(runs[0], list(errors.index)), _error_in_the_unit(runs[0], errors, digits)]


def _days_tested(run: StoredRun, sites: list[str]) -> str:
    periods = local_periods(run.stored)
    firsts, lasts = zip(*(periods[site]["test"] for site in sites), strict=True)
    days = (max(lasts) - min(firsts)).days + 1
    zoned = pd.Timestamp(run.stored.sites[sites[0]].periods["test"][0]).tz is not None
    in_utc = zoned and not any(clock.zone for clock in clocks_of(run.stored).values())
    span = f"The test ran from {min(firsts)} to {max(lasts)} ({days:,} day{'s' * (days > 1)}{', in UTC' * in_utc})"
    return f"{span}." if len(set(firsts)) == len(set(lasts)) == 1 else f"{span}, at some sites for only part of that."


def _error_in_the_unit(run: StoredRun, errors: pd.DataFrame, digits: int | None) -> str:
    sites = {name: run.stored.sites[name] for name in errors.index}
    units = {name: unit_of(site.target) or f"in units of {site.target!r}" for name, site in sites.items()}

    def at(site: str) -> str:
        return f"{formats.amount(errors['mae'][site], digits)} {units[site]} at {site}"

    step = describe_step(pd.Timedelta(seconds=run.stored.step_seconds))
    # Half of a PV plant's readings are easy zeros, which halves the figure.
    nights = ", nights included" * (run.config.data.kind == "pv" and not run.config.cleaning.skip_nights)
    opening = f"Its mean absolute error on a reading of {step}{nights}{',' * bool(nights)} is"
    bases = " or ".join(sorted({site.normalised_by for site in sites.values()}))
    percent = formats.amount(100 * errors["nmae"].mean(), digits) if digits else f"{100 * errors['nmae'].mean():.1f}"
    share = f"{percent}% of {'a' if len(sites) > 1 else 'the'} site's {bases}"
    if len(set(units.values())) > 1:
        listed = ", ".join(map(at, errors.index[:_MAX_LISTED_SITES]))
        more = ", and so on" * (len(sites) > _MAX_LISTED_SITES)
        return f"{opening} {share}. The sites' columns show no common unit: it is {listed}{more}."
    mean = f"{opening} {formats.amount(errors['mae'].mean(), digits)} {units[errors.index[0]]}, or {share}."
    sizes = errors["mae"] / errors["nmae"]
    if not sizes.max() >= _UNLIKE_SIZES * sizes.min():
        return mean
    return (
        f"{mean} That is a mean over sites of very different size: it runs from {at(errors['mae'].idxmin())} "
        f"to {at(errors['mae'].idxmax())}."
    )


def unit_of(column: str) -> str | None:
    """None where in doubt: a wrong unit misleads more than none."""
    if bracketed := set(_BRACKETED.findall(column)):
        return bracketed.pop() if len(bracketed) == 1 else None
    words = re.findall(r"[^\W_]+|[/€$£]", column.lower())
    known = _PREFIXED | ({"w": "W"} if "power" in words else {})
    units = {
        known[word]
        for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False)
        # After a number, it is a plant's rating or a factor.
        if word in known and not before.isdigit() and not {before, after} & _COMPOUNDING
    }
    return units.pop() if len(units) == 1 else None
