"""A policy's rules, held against what a request asks for. A refusal names its rule, and nothing of the readings."""

import logging
import math
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import NoReturn

import numpy as np

from fl_energy.config.data_settings import Preparation
from fl_energy.config.experiment import Method
from fl_energy.config.model_settings import TrainingSettings
from fl_energy.config.policy import Policy, load_policy, policy_file
from fl_energy.config.registry import ALGORITHMS, MODELS
from fl_energy.config.schemes import Feature, Sends
from fl_energy.data.features.layout import PretrainedModel
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.errors import InputError, Refusal, listing
from fl_energy.evaluation.disclosure import FEWEST_ROWS
from fl_energy.models.pretrained.checkpoint import is_named_by
from fl_energy.privacy.spending import Release, epsilon_of, total_epsilon
from fl_energy.runs.paths import machine_home
from fl_energy.runs.site_ledger import Trainings
from fl_energy.runs.total_names import TOTAL

# In `schemes`, it allows the signals by which clients are clustered.
CLUSTERING = "clustering"
# And this, the site's part in its neighbours' mean.
NEIGHBOURS = "neighbours"
# The accountant finds a run's noise to about this precision.
_LEEWAY = 1 + 1e-6


_OF_EVERY_METHOD = {Sends.NOTHING, Sends.DESCRIPTION, Sends.PUBLIC_COLUMNS, Sends.SCORES, Sends.OWN_LOSSES}


@dataclass(frozen=True)
class Permissions:
    policy: Policy
    client: str

    @property
    def fewest_rows(self) -> int:
        return self.policy.fewest_rows or FEWEST_ROWS

    def refuse(self, rule: str, reason: str) -> NoReturn:
        raise Refusal(f"Client {self.client!r} refuses, by its policy's rule {rule!r}: {reason}")

    def check_preparation(self, preparation: Preparation) -> None:
        policy, features = self.policy, preparation.features
        if features.neighbours:
            self.check_neighbours(preparation)
        if policy.privacy_rule and not preparation.discreet:
            self.refuse(
                policy.privacy_rule, "the run is not private. Set privacy.epsilon, or `discreet` if it shares no model."
            )

    def check_neighbours(self, preparation: Preparation) -> None:
        policy = self.policy
        if policy.privacy_rule:
            self.refuse(policy.privacy_rule, "the neighbours' mean takes no noise. Drop --neighbours.")
        if policy.schemes is not None and NEIGHBOURS not in policy.schemes:
            self.refuse("schemes", f"the run uses {NEIGHBOURS!r}. It allows {listing(policy.schemes) or 'none'}.")
        self.check_group(preparation.features.fewest_neighbours)

    def check_total(self, last_day: date | None = None) -> None:
        policy = self.policy
        if policy.privacy_rule:
            self.refuse(policy.privacy_rule, "the total's sums take no noise. Drop --total.")
        if policy.schemes is not None and TOTAL not in policy.schemes:
            self.refuse("schemes", f"the run uses {TOTAL!r}. It allows {listing(policy.schemes) or 'none'}.")
        # A day's last stamp may be the next midnight.
        if policy.end and last_day and (last_day - policy.end).days > 1:
            self.refuse("end", f"the total runs to {last_day}, and it allows days up to {policy.end}.")

    def check_group(self, fewest: int) -> None:
        if fewest < (self.policy.smallest_group or 0):
            self.refuse(
                "smallest_group", f"a sum could have {fewest} clients, and must have {self.policy.smallest_group}."
            )

    def check_pretrained(self, model: PretrainedModel) -> None:
        """The server's name for it is never followed: the owner's names are, and their files must have its hash."""
        if not any(is_named_by(model, name) for name in self.policy.pretrained):
            self.refuse(
                "pretrained",
                f"the run needs {model}. To accept it, the site's owner lists that model, or a folder that holds "
                "it, under `pretrained` in its policy.",
            )

    @property
    def shares_forecasts(self) -> bool:
        """A forecast follows from the newest readings, which are not to be used after `end`."""
        return self.policy.forecasts and not (self.policy.end and self.policy.end < date.today())

    def check_forecasts(self) -> None:
        if not self.shares_forecasts:
            self.refuse("forecasts", "its forecasts stay on its machine.")

    def check_rows(self, site: PreparedSite) -> None:
        """Losses are scores too, so this holds for every period of every fit."""
        features, fewest = site.features, self.fewest_rows
        for one in (site, *site.refits):
            for name in ("train", "validation", "test"):
                origins = getattr(one, name).origins
                times = features.lead_positions(origins)[~np.isnan(features.actual_at(origins))]
                if len(np.unique(times)) < fewest:
                    self.refuse("fewest_rows", f"its {name} period has under {fewest} readings. Lengthen it.")

    def check_sample(self, training: TrainingSettings, horizon: int) -> None:
        """An update and a loss may be of fewer windows than the period has."""
        of_swarm = training.pso.sample if training.optimizer == "pso" else None
        for key, windows in (("windows", training.windows), ("pso.sample", of_swarm)):
            if windows and windows * horizon < self.fewest_rows:
                self.refuse("fewest_rows", f"training.{key} leaves under {self.fewest_rows} readings. Raise it.")

    def check_method(self, method: Method, sends: Sends | None = None) -> None:
        """`sends` is what the action at hand does, whatever the method is called."""
        policy, sent = self.policy, method.sends
        rule = policy.privacy_rule or policy.secure_rule or ("schemes" if policy.schemes is not None else None)
        if rule and sends and sends not in sent | _OF_EVERY_METHOD:
            self.refuse(rule, f"{method.label} has no reason to ask for {sends}.")
        if not (method.is_trained or sent or sends == Sends.OWN_LOSSES):
            return
        self._check_secure(method, sends)
        used = [str(method.scheme), *[CLUSTERING] * bool(method.clustering.by)]
        if policy.schemes is not None and (barred := [name for name in used if name not in policy.schemes]):
            self.refuse(
                "schemes", f"{method.label} uses {listing(barred)}. It allows {listing(policy.schemes) or 'none'}."
            )
        if policy.plugins is not None and not MODELS.is_built_in(method.model) and method.model not in policy.plugins:
            self.refuse("plugins", f"the model {method.model!r} is not among those that it allows.")
        own = [str(method.scheme)] * (method.algorithm and not ALGORITHMS.is_built_in(str(method.scheme)))
        for name in [*own, *method.training.callbacks] if policy.plugins is not None else ():
            if name not in (policy.plugins or ()):
                self.refuse("plugins", f"the plug-in {name!r} is not among those that it allows.")
        if not (policy.privacy_rule and sent):
            return
        settings = method.privacy
        if sent != {Sends.WEIGHTS} or not settings.on or settings.repeatable or method.clustering.by:
            self.refuse(
                policy.privacy_rule, f"{method.label} would send {', '.join(sorted(sent))} without secret noise."
            )
        if settings.mode not in policy.allowed_modes:
            self.refuse(
                "modes",
                f"{method.label} has privacy.mode {settings.mode!r}. It allows {listing(policy.allowed_modes)}.",
            )

    def _check_secure(self, method: Method, sends: Sends | None) -> None:
        sent = method.sends | ({Sends.LOSSES} if method.is_trained or sends == Sends.OWN_LOSSES else set())
        summed = (
            method.federation.secure and Feature.SECURE in method.capabilities.works_with and not method.clustering.by
        )
        if self.policy.secure_rule and not summed:
            self.refuse(
                self.policy.secure_rule,
                f"{method.label} would send {', '.join(sorted(sent))} outside a secure sum. It needs --secure.",
            )

    def check_release(self, release: Release, clip: float) -> None:
        least = self.policy.least_noise or 0.0
        if self.policy.privacy_rule and not (
            0 < release.noise < math.inf and release.noise >= least and 0 < clip < math.inf
        ):
            rule = "least_noise" if least else self.policy.privacy_rule
            self.refuse(
                rule, f"a noise multiplier of {release.noise:.4g} at a bound of {clip:.4g} is too little noise."
            )

    def check_account(self, trainings: Trainings, seeds: Collection[str], planned: float = 0.0) -> None:
        """`seeds` are the ids of this run's seeds, and `planned` is the epsilon that is still to come in them."""
        policy = self.policy
        of_run = [releases for key, releases in trainings.items() if key[0] in seeds]
        if policy.largest_epsilon:
            spent = planned + sum(epsilon_of(releases, policy.delta) for releases in of_run)
            if spent > policy.largest_epsilon * _LEEWAY:
                self.refuse(
                    "largest_epsilon", f"this run would cost {spent:.4g}, and may cost {policy.largest_epsilon:g}."
                )
        if (
            policy.budget
            and (spent := planned + total_epsilon(trainings.values(), policy.delta)) > policy.budget * _LEEWAY
        ):
            self.refuse("budget", f"its epsilon over all runs would be {spent:.4g}, and may be {policy.budget:g}.")


def permissions_of(client: str, named: Path | None) -> Permissions:
    try:
        return Permissions(load_policy(policy_file(named, machine_home())), client)
    except InputError as error:
        # The owner is told why, in the node's own output.
        logging.getLogger("fl_energy").error("%s", error)
        raise Refusal(
            f"Client {client!r} refuses everything: its policy cannot be read. `fl-energy policy` there says why."
        ) from None
