"""Which sites take part in an update, and on which days it trains and is tested."""

from dataclasses import dataclass, field
from statistics import median_high

import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.data.features.layout import site_digest
from fl_energy.data.series.clock import steps_within
from fl_energy.data.series.timetable import reach_of
from fl_energy.data.windows.schedule import Schedule, UpdatePeriod
from fl_energy.data.windows.split import Cuts
from fl_energy.data.windows.young import may_be_young, much_shorter
from fl_energy.errors import InputError, listing
from fl_energy.runs.record import RunRecord
from fl_energy.workflows.fresh.update_sites import Readings, Sites

_DAY = pd.Timedelta(days=1)
# Of the new days: the last are the test, and as many before them validate.
_TEST_SHARE = 0.25
_MOST_TEST_DAYS = 14


@dataclass
class UpdatePlan:
    before: RunRecord
    preparation: Preparation
    # By site: why it cannot take part.
    problems: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _read: dict[str, Readings] = field(default_factory=dict)

    @property
    def taking_part(self) -> list[str]:
        return sorted(self._read.keys() - self.problems.keys())

    def settle(self, sites: Sites) -> Schedule:
        """The update's schedule. Sites that it leaves no room for go to `problems`."""
        found, old = sites.read(), self.before.layout
        self._read = {name: one for name, one in found.items() if isinstance(one, Readings)}
        self.problems |= {name: one for name, one in found.items() if isinstance(one, str)}
        if not self._read and not self.problems:
            raise InputError("--exclude leaves no site. Keep at least one.")
        assert old is not None
        known = self.before.every_site.keys() - self.before.young
        if lacking := [name for name in old.public_sources if name not in self._read]:
            why = self.problems.get(lacking[0], "Give their files too.")
            raise InputError(f"The models also see the public columns of {listing(lacking)}. {why}")
        schedule, extents = self._with_periods(), {name: one.extent for name, one in self._read.items()}
        assert schedule.cuts is not None and schedule.update is not None
        newcomers = [name for name in self._read if old.pretrained and name not in known]
        young = [name for name in much_shorter(extents, self.preparation) if name in newcomers]
        ended = [name for name, one in self._read.items() if one.last < schedule.cuts.test]
        for name, verdict in sites.judge(schedule, list(self._read), young + ended).items():
            problem = verdict.problem
            if name in ended:
                problem = f"Its readings end at {self._read[name].last}, before the newest days."
            if name not in young and problem and name in newcomers and may_be_young(extents[name], self.preparation):
                young.append(name)
            if problem := verdict.lifeless if name in young else problem:
                self.problems[name] = problem
            self.notes += verdict.notes
        if not (joining := [name for name in self.taking_part if name not in young]):
            raise InputError(next(iter(self.problems.values()), "No site has enough days for an update."))
        update = schedule.update.but(has_newcomers=any(name not in known for name in joining))
        return schedule.but(update=update, young=sorted(map(site_digest, young - self.problems.keys())))

    def _with_periods(self) -> Schedule:
        old, since = self.before.schedule, _learnt_until(self.before)
        step = pd.Timedelta(seconds=self.before.step_seconds)
        # A day's last origin is to have the model that has learnt everything, and so cannot be tested.
        untested = _DAY * int(bool(self.preparation.issue))
        fewest = steps_within((reach_of(self.preparation, step) + 1) * step + untested, _DAY) * _DAY
        fresh = [one for one in self._read.values() if one.last + step >= since + fewest]
        if not self._read:
            raise InputError(next(iter(self.problems.values())))
        if not fresh:
            raise InputError(
                f"The models have learnt the readings before {since}, and an update needs {fewest.days} day(s) more. "
                f"These end at {max(one.last for one in self._read.values())}. Give newer ones."
            )
        trusted = [one for one in fresh if not one.astray] or fresh
        end = pd.Timestamp(median_high(one.last + step for one in trusted))
        new = end - max(since, min(one.extent.first for one in trusted))
        held_out = max(min(steps_within(new * _TEST_SHARE, _DAY), _MOST_TEST_DAYS) * _DAY, fewest)
        cuts = Cuts(validation=(end - 2 * held_out).to_pydatetime(), test=(end - held_out).to_pydatetime())
        update = UpdatePeriod(
            number=old.update.number + 1 if old.update else 1, since=since.to_pydatetime(), has_newcomers=False
        )
        return Schedule(cuts=cuts, refits=[(end - untested).to_pydatetime()], update=update)


def _learnt_until(record: RunRecord) -> pd.Timestamp:
    """The first stamp that no model of the run has trained, stopped or calibrated on."""
    schedule, step = record.schedule, pd.Timedelta(seconds=record.step_seconds)
    if schedule.refits and not schedule.update:
        return pd.Timestamp(schedule.refits[-1].isoformat())
    ends = [
        pd.Timestamp(site.periods["test" if schedule.update else "validation"][1]) for site in record.sites.values()
    ]
    return (median_high(ends) if schedule.update else max(ends)) + step
