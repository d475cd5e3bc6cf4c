"""The epsilon and delta that a whole study has spent."""

from collections import Counter

from fl_energy.reporting.formats import epsilon
from fl_energy.runs.record import RECORD, RunRecord
from fl_energy.runs.stored_run import StoredRun
from fl_energy.search.study_folder import StudyFolder


def privacy_cost(folder: StudyFolder, best_run: StoredRun, label: str) -> str | None:
    """The privacy that the study has cost, with the runs of its winners, of which a longer study has several."""
    spent = Counter(folder.record.get("spent", {}))
    if "epsilon" not in spent and not best_run.stored.finished[label].privacy:
        return None
    if not best_run.config.split.same_rows:
        return "The study began before its trials' epsilons were counted. They add up."
    for record in folder.path.glob(f"trial-*/**/{RECORD}"):
        spent.update(_spent_by(RunRecord.load(record)))
    total, unbounded = {key: spent[key] for key in ("epsilon", "delta")}, int(spent["unbounded"])
    folder.save(privacy=total | {"unbounded": unbounded})
    cost = f"epsilon {epsilon(total['epsilon'])} at delta {total['delta']:.3g}"
    if unbounded:
        return f"The study has no guarantee: {unbounded} of its trainings had none. The others together cost {cost}."
    return f"All trials, the base and the winner's run together cost {cost}."


def _spent_by(run: RunRecord) -> dict[str, float]:
    """A winner's run that was cut short, and then overtaken, may have spent all its budget."""
    method = run.config.trained_methods()[0]
    entry = run.finished.get(method.label)
    bound, delta = (entry.epsilon, entry.delta) if entry else (method.privacy.epsilon, method.privacy.delta)
    if bound is not None and delta is not None:
        return {"epsilon": bound, "delta": delta}
    return {"unbounded": 1} if method.sends else {}
