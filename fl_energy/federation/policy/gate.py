"""Between a client on its own machine and the server: its policy before each action, and its ledger after."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from fl_energy.config.experiment import Method
from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.config.schemes import Sends
from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.series.clock import microseconds
from fl_energy.data.sites.catalog import Site
from fl_energy.errors import Refusal
from fl_energy.evaluation.disclosure import Discretion
from fl_energy.evaluation.site_scoring import scored_cells
from fl_energy.federation.policy.permissions import Permissions
from fl_energy.federation.policy.reading import check_asked
from fl_energy.federation.protocol.messages import SiteRequest, TaskRequest
from fl_energy.federation.protocol.updates import RoundRequest
from fl_energy.privacy.spending import Release, epsilon_of
from fl_energy.runs.site_ledger import Ledger, Round
from fl_energy.runs.sum_terms import SumTerms

# Two exact scores are of the same rows, or each lead's differ by so many.
ROWS_APART = 24
_REFUSAL, _ERROR = "refusal", "error"
_WITHOUT_A_METHOD = (Sends.NOTHING, Sends.DESCRIPTION, Sends.PUBLIC_COLUMNS, Sends.KEYS, Sends.STATUS, Sends.SCORES)


@dataclass(frozen=True)
class Gate:
    permissions: Permissions
    ledger: Ledger
    sites: list[Site]
    run: str

    def admit(self, request: SiteRequest | TaskRequest, sends: Sends) -> None:
        seeds = request.seeds if isinstance(request, SiteRequest) else None
        self.ledger.enrol(self.run, self.sites, seeds.id if seeds else None, (Sends.DESCRIPTION, _REFUSAL, _ERROR))
        check_asked(self.permissions, request.preparation, self.sites)
        self.permissions.check_preparation(request.preparation)
        if sends in (Sends.PLACE, Sends.SKETCH, Sends.COUNTS, Sends.FOR_NEIGHBOURS):
            self.permissions.check_neighbours(request.preparation)
        elif sends in (Sends.EARLIER_SUMS, Sends.FOR_TOTAL):
            self.permissions.check_total()
        elif isinstance(request, TaskRequest):
            self.permissions.check_method(request.task.method, sends)
            self.permissions.check_sample(request.task.method.training, request.task.shape.horizon)
        elif sends == Sends.FORECASTS:
            self.permissions.check_forecasts()
        elif sends not in _WITHOUT_A_METHOD:
            self.permissions.refuse("schemes", f"a request for {sends} names no method.")
        if isinstance(request, SiteRequest):
            if request.methods and request.preparation.total:
                self.permissions.check_total()
            self._admit_plan(request.methods, seeds.later if seeds else 0)
        if model := request.pretrained_model():
            self.permissions.check_pretrained(model)

    def check(self, request: RoundRequest) -> None:
        """Before the training for a noisy update."""
        when, release = self._release(request)
        self.permissions.check_release(release, request.clip)
        if self.permissions.policy.privacy_rule:
            self._charge(when, release, keep=False)

    def charge(self, request: RoundRequest, may_repeat: bool) -> None:
        """Before it leaves. Where the server adds the noise, it does so once for a round that is played again."""
        settings, (when, release) = request.task.method.privacy, self._release(request)
        self.permissions.check_release(release, request.clip)
        if has_guarantee(settings) and not (may_repeat and self.ledger.last_round(self.sites[0]) == when):
            self._charge(when, release, keep=True)

    def check_given(self, given: SumTerms) -> None:
        """Before readings go into the neighbours' sum. Two sums that nearly agree would differ by single readings."""
        own = set() if self.permissions.policy.regroup else {self.permissions.client}
        if not self.ledger.may_give(self.run, self.sites, replace(given, objectors=sorted({*given.objectors} | own))):
            self.permissions.refuse(
                "regroup",
                "its readings of these times were in a sum with other members, target, scaling or step, and the two "
                "sums could be differenced. That needs `regroup` in the policy of every member of both. Keep the sites "
                "and --train as they were, or give a later data.start.",
            )

    def fingerprint(self, plain: str, known: Collection[str]) -> str:
        """A run or a study that an earlier release began knows the plain one already, and needs it to resume."""
        return plain if plain in known else self.ledger.keyed(plain)

    def discretion(self, asked: Discretion, features: SiteFeatures, origins: np.ndarray) -> Discretion:
        policy = self.permissions.policy
        coarse = asked.coarse or policy.coarse_scores or not features.same_rows
        if not coarse:
            cells = scored_cells(features, origins)
            times = _fully_forecast(features, features.lead_positions(origins)[cells])
            # With issue times, each lead has only its own times of day.
            shares = max(len(times) * len(features.timetable.usual_leads) // max(int(cells.sum()), 1), 1)
            coarse = not self.ledger.stands_apart(self.run, features.series.site, times, ROWS_APART, shares)
        return replace(
            asked,
            coarse=coarse,
            diagnostics=asked.diagnostics and policy.diagnostics and not coarse,
            fewest_rows=max(asked.fewest_rows, self.permissions.fewest_rows),
        )

    def note(self, request: SiteRequest | TaskRequest, action: str, sends: Sends, size: int) -> None:
        method, kind = request.task.method if isinstance(request, TaskRequest) else None, str(sends)
        if method and sends == Sends.WEIGHTS and has_guarantee(method.privacy):
            by_server = method.privacy.mode == "site" and not method.federation.secure
            kind = "weights for the server's noise" if by_server else "noisy weights"
        elif isinstance(request, TaskRequest) and sends == Sends.OWN_LOSSES:
            kind = str(Sends.NOTHING if request.task.withholds else Sends.LOSSES)
        if method and method.federation.secure and request.sum and kind != Sends.NOTHING:
            kind += " in a secure sum"
        self.ledger.note(self.permissions.client, self.run, method.label if method else "", action, kind, size)

    def note_failure(self, action: str, error: Exception, size: int) -> None:
        kind = _REFUSAL if isinstance(error, Refusal) else _ERROR
        self.ledger.note(self.permissions.client, self.run, "", action, kind, size)

    def _admit_plan(self, methods: list[Method], later_seeds: int) -> None:
        """A run names its methods in its first message, so that it is refused before any of them has trained."""
        for method in methods:
            self.permissions.check_method(method)
        policy, private = self.permissions.policy, [one for one in methods if one.is_trained and one.privacy.on]
        if not (policy.privacy_rule and private):
            return
        for method in private:
            if method.privacy.noise:
                self.permissions.check_release(Release.of(method, method.privacy.noise, 1), 1.0)
        spent, to_come = self.ledger.spent(policy.delta), 0.0
        # Should one play such rounds itself after all, each of its releases is still checked.
        for method in (one for one in private if not one.rounds_of):
            so_far = epsilon_of(spent.get((self.run, method.label, 0), []), policy.delta)
            to_come += max((method.privacy.epsilon or 0) * (1 + later_seeds) - so_far, 0)
        self.permissions.check_account(spent, self.ledger.seeds_with(self.run), to_come)

    def _charge(self, when: Round, release: Release, keep: bool) -> None:
        allow = partial(self.permissions.check_account, seeds=self.ledger.seeds_with(self.run))
        self.ledger.charge(self.sites, when, release, self.permissions.policy.delta, allow, keep)

    def _release(self, request: RoundRequest) -> tuple[Round, Release]:
        method, steps = request.task.method, request.steps * request.task.method.federation.local_epochs
        return Round(self.run, method.label, request.task.fit, request.round), Release.of(method, request.noise, steps)


def _fully_forecast(features: SiteFeatures, positions: np.ndarray) -> np.ndarray:
    """The target times with as many rows as any at their time of day.

    A time with fewer weighs less in a score, and so stands out against a run in which it has the usual weight.
    """
    steps, rows = np.unique(positions, return_counts=True)
    local = features.series.local_times()[steps]
    usual = pd.Series(rows).groupby(local.hour * 60 + local.minute).transform("max").to_numpy()
    return microseconds(features.series.times)[steps[rows == usual]]


def has_guarantee(settings: PrivacySettings) -> bool:
    return settings.on and settings.mode != "gan-published" and not settings.repeatable
