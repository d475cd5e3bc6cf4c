"""What a user is told about a site's level. Each text follows the site's name."""

import numpy as np
import pandas as pd

from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.level.changes import FEWEST_DAYS, Finding, jumps_of

_DAY = pd.Timedelta(days=1)
_LATEST_CHANGES = 3
# A file may leave out so many days since the run, or since the update.
_DAYS_UNSEEN = 14
_NOTABLE_CAPACITY = np.log(1.05)


def level_warnings(features: SiteFeatures, discreet: bool) -> list[str]:
    """For a run or an update, from all its readings. They go to the server, and so a discreet one has no factor."""
    levels, found = features.levels, []
    if changes := _changes(features, levels.findings[-1], -1, discreet):
        unseen = levels.in_force(np.array([len(levels.days)]))[0] < len(levels.findings) - 1
        outcome = (
            "With a window of 0, forecasts follow only what training or an update has seen. Run `update`."
            if unseen
            else "Its forecasts follow, from a few days after a change."
        )
        found.append(f"changes its level: {changes}. {outcome}")
    lasting = {step.day for step in levels.findings[-1].steps}
    undone = [one for one in levels.findings if one.steps and one.steps[-1].day not in lasting]
    if undone and levels.level and levels.level.until is None:
        changes = _changes(features, undone[-1], undone[-1].steps[-1].day, discreet)
        found.append(f"changes its level for a while: {changes}. Its forecasts follow, until the readings return.")
    return found + on_capacity(features, features.series.length - 1, discreet)


def level_notes(features: SiteFeatures, newest: int) -> list[str]:
    """For a forecast whose newest reading has this position."""
    levels, level = features.levels, features.levels.level
    if level is None:
        return on_capacity(features, newest)
    finding, today = levels.followed_at(newest), int(levels.days[newest])
    learnt = level.days_of(pd.DatetimeIndex([features.profile.last_stamp]))[0]
    said = levels.found_before(level.learnt or level.trained)
    known = sum(one.day in [step.day for step in said.steps] for one in finding.steps)
    found = []
    if known < len(finding.steps):
        changes = _changes(features, finding, finding.steps[known].day, discreet=False)
        found.append(f"has changed its level: {changes}. The forecast follows; `update` makes that last.")
    recent = level.sizes[max(today - _DAYS_UNSEEN - FEWEST_DAYS, 0) : today]
    if level.until is None and today - learnt > _DAYS_UNSEEN and sum(one is not None for one in recent) < FEWEST_DAYS:
        found.append("has too few recent readings to show a change of its level. Give those since the run, or 63 days.")
    return found


def on_unfollowed_change(features: SiteFeatures, newest: int) -> list[str]:
    """With a window of 0: what the run has seen after training, and forecasts do not follow."""
    levels = features.levels
    seen = levels.found_before(levels.days[newest])
    if not levels.level or levels.level.until is None or seen.day < levels.level.until:
        return []
    text = f"has changed its level ({_changes(features, seen, -1, False) or 'back'}), unlike its model. Run `update`."
    return [text] * (seen.steps != levels.followed_at(newest).steps)


def on_capacity(features: SiteFeatures, newest: int, discreet: bool = False) -> list[str]:
    """A new capacity in sites.csv that the forecasts do not follow."""
    levels, profile, capacity = features.levels, features.profile, features.series.site.capacity
    if levels.level is None:
        changed = capacity and profile.capacity and abs(np.log(capacity / profile.capacity)) > _NOTABLE_CAPACITY
        return ["has a new capacity, and this run follows no change of level. Start a new one."] * bool(changed)
    steps, today = levels.followed_at(newest).steps, levels.days[newest]
    when = "once they do" if levels.level.until is None else "once an `update` has seen it"
    return [
        f"has {'a new' if discreet else f'{np.exp(notice.factor):.3g} times its former'} capacity, which its readings "
        f"do not show yet. Forecasts follow {when}, and may be off by as much until then."
        for notice in levels.level.notices
        if notice.day - 1 <= today <= notice.until
        and abs(notice.factor) > _NOTABLE_CAPACITY
        and not notice.is_met_by(steps)
    ]


def _changes(features: SiteFeatures, finding: Finding, since: int, discreet: bool) -> str:
    series, level, texts = features.series, features.levels.level, []
    jumps = np.exp(jumps_of(finding.steps))
    for step, jump in zip(finding.steps, jumps, strict=True):
        if level and step.day >= since:
            noon = pd.Timestamp(level.first) + (step.day + 0.5) * _DAY - series.step / 2
            day = (noon.tz_convert(series.zone) if series.zone and noon.tz else noon).date()
            how = ("up" if jump > 1 else "down") if discreet else f"times {jump:.2g}"
            texts.append(f"{how} from {day} on")
    return ", then ".join(texts[-_LATEST_CHANGES:])
