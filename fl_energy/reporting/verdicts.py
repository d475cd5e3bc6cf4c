"""What the terminal and the pages both say about a run."""

from fl_energy.runs.record import FinishedMethod
from fl_energy.runs.stored_run import Run


def guarantee(entry: FinishedMethod) -> str:
    account = entry.privacy
    assert account is not None
    if entry.epsilon is None:
        return f"no guarantee (nominal epsilon {account.nominal_epsilon:.3g})"
    unit = "window" if account.mode == "record" else "client"
    return f"epsilon {entry.epsilon:.3g} at delta {entry.delta:g}, for one {unit}"


def why_default(run: Run) -> str:
    return "Adapted from the shared model" if run.adapted_method else "Best on validation"
