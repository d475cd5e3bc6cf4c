"""An audit in plain words."""

from pathlib import Path

from fl_energy.attacks.findings import Finding
from fl_energy.attacks.inversion import MOST_IN_A_SUM
from fl_energy.attacks.plan import MethodAudit
from fl_energy.config.schemes import Sends
from fl_energy.reporting import formats
from fl_energy.reporting.console import print_lines, print_table

CAVEAT = (
    "A failed attack proves nothing: a better one may succeed. Only an epsilon bounds what every attack gets from "
    "the updates, and it covers neither scores nor descriptions."
)
_NEIGHBOURS = "It also gets sums of the neighbours' readings, which are not attacked here."
# From this correlation on, a rebuilt window shows when things were switched on.
_ALL_BUT_EXACT = 0.9
_GOALS = {
    "inversion": "rebuild a window from an update",
    "membership": "tell training windows from others",
    "routine": "read a site's mean day from its trees",
    "copies": "find training windows among the synthetic ones",
}


def what_is_seen(audit: MethodAudit) -> str:
    method, privacy = audit.method, audit.method.privacy
    at_epsilon = f", at epsilon {formats.epsilon(audit.epsilon)}" if audit.epsilon else ", which has no guarantee"
    if audit.sends != Sends.WEIGHTS:
        return f"The coordinator gets each client's {audit.sends}."
    if method.federation.secure:
        noise = f"with noise{at_epsilon}" if privacy.on else "without noise"
        return f"The coordinator gets the sum of {audit.clients} clients' updates, {noise}."
    if privacy.on and privacy.mode != "site":
        return f"The coordinator gets each client's update with noise{at_epsilon}."
    trusted = " It adds the noise itself, which hides nothing from it."
    return "The coordinator gets each client's update as it is." + trusted * privacy.on


def what_was_learnt(audit: MethodAudit, found: Finding) -> str:
    goal = _GOALS[found.attack]
    if found.chance + found.margin >= 1:
        return f"The attempt to {goal} had too few cases to show anything."
    if not found.beats_chance:
        return f"The attempt to {goal} did no better than chance."
    if not found.succeeds:
        return f"The attempt to {goal} beat chance, but not an attacker who knows only the fleet's usual day."
    if found.attack == "membership":
        return f"Shown a training window and another, it picks the training window {found.score:.1%} of the time."
    if found.attack == "routine":
        return "It can read from a site's trees how that site's mean day differs from the fleet's."
    if found.attack == "copies":
        return "The synthetic windows are closer to the training windows than to the site's other windows."
    extent = "almost exactly" if found.score >= _ALL_BUT_EXACT else "in part"
    asks = "If it asks for updates of a single window, with the setting training.windows, it can rebuild"
    if audit.method.federation.secure:
        summed = min(audit.clients, MOST_IN_A_SUM)
        return f"{asks} the windows in a sum of {summed} {extent}. The sum does not say whose each is."
    return f"{asks} that window {extent}."


def sentences_on(audit: MethodAudit) -> list[str]:
    left_out = [f"No attempt was made to {_GOALS[name]}: {why}." for name, why in audit.left_out.items()]
    unexamined = [_NEIGHBOURS] * bool(audit.method.fallback)
    return [what_is_seen(audit), *unexamined, *(what_was_learnt(audit, found) for found in audit.findings), *left_out]


def print_audit(audits: list[MethodAudit], passed_over: dict[str, str], page: Path) -> None:
    rows = [(audit.method.label, found) for audit in audits for found in audit.findings]
    headings = {"Score": "score", "Chance": "chance", "Usual day": "usual_day", "Margin": "margin"}
    names = {"Method": [label for label, _ in rows], "Attack": [found.attack for _, found in rows]}
    figures = {title: [formats.fixed(getattr(found, key), 3) for _, found in rows] for title, key in headings.items()}
    print_table(names | figures, text_columns=2)
    print_lines(
        *(f"{audit.method.label}: {' '.join(sentences_on(audit))}" for audit in audits),
        *(f"{label} was not attacked: {why}." for label, why in passed_over.items()),
        CAVEAT,
        f"Page: {page}",
    )
