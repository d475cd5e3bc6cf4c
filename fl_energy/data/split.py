"""Training, validation and test periods, in that order of time."""

from dataclasses import dataclass

from fl_energy.config.data_settings import SplitSettings
from fl_energy.data.clock import describe_step, span_steps
from fl_energy.data.series import SiteSeries
from fl_energy.errors import InputError


@dataclass(frozen=True)
class Split:
    """Positions on a site's clock."""

    train: range
    validation: range
    test: range


def split_series(series: SiteSeries, settings: SplitSettings) -> Split:
    total = series.length
    train = span_steps(settings.train, total, series.step)
    if settings.validation is None:
        # Bounded by the training period, so that a short --train does not lean on years of validation.
        validation = max(min(train // 2, (total - train) // 3), 0)
    else:
        validation = span_steps(settings.validation, total, series.step)
    if train + validation >= total:
        raise InputError(
            f"{series.site.file}: site {series.site.name!r} is too short: it has {total} steps of "
            f"{describe_step(series.step)}, and training and validation take {train + validation}. "
            "Lower --train or split.validation, or give more readings."
        )
    which, folds = settings.fold or (1, 1)
    start, stop = (train + validation * edge // folds for edge in (which - 1, which))
    return Split(range(start), range(start, stop), range(train + validation, total))
