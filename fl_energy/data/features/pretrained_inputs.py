"""What a run's pretrained model is given, as far as the settings leave it open."""

import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.model_settings import PretrainedSettings
from fl_energy.data.features.layout import Layout, PretrainedInputs, PretrainedModel
from fl_energy.data.series.timetable import reach_of
from fl_energy.errors import InputError, listing

_USUAL_CONTEXT = pd.Timedelta(days=28)
_CONTEXT_STEPS = (512, 1344)
# Each costs as much as the readings do.
_MOST_COVARIATES = 3
# A year of daily forecasts, or with a short horizon as many as give this many targets.
_ORIGINS, _TARGETS = 365, 2000
# Models always get it, as it says how sure the pretrained model is.
INTERVAL = (0.1, 0.9)
# Those of Chronos-2. More quantiles than these tell a model nothing new.
_MOST_LEVELS = (0.01, *(step / 20 for step in range(1, 20)), 0.99)


def levels_as_inputs(quantiles: list[float] | tuple[float, ...]) -> tuple[float, ...]:
    """The levels at which trained models are given the pretrained forecast."""
    return tuple(sorted({*quantiles, *INTERVAL})) if len(quantiles) <= len(_MOST_LEVELS) else _MOST_LEVELS


def with_pretrained(
    layout: Layout, preparation: Preparation, model: PretrainedModel, settings: PretrainedSettings
) -> tuple[Layout, list[str]]:
    """And notes on what the model does not see."""
    step, corrected = pd.Timedelta(seconds=layout.step_seconds), preparation.features.pretrained
    if settings.context and settings.context > model.longest_context:
        raise InputError(f"pretrained.context is {settings.context}, and {model.name} takes {model.longest_context}.")
    usual = min(max(_USUAL_CONTEXT // step, _CONTEXT_STEPS[0]), _CONTEXT_STEPS[1], model.longest_context)
    own = [name for name in layout.known_ahead if name not in layout.angles]
    is_few = len(own) <= _MOST_COVARIATES and {*layout.key_weather} <= {*own}
    covariates = (own if is_few else layout.key_weather or own)[: _MOST_COVARIATES * model.takes_covariates]
    inputs = PretrainedInputs(
        model=model,
        context=settings.context or usual,
        reach=reach_of(preparation, step),
        covariates=covariates,
        origins=settings.origins or max(_ORIGINS, _TARGETS // (layout.horizon or preparation.horizon)),
        columns=(1 + len(levels_as_inputs(preparation.quantiles))) * corrected,
    )
    sees = f"only {listing(covariates)}" if covariates else "none"
    notes = [f"Of the weather, {model.name} sees {sees}."] * (not {*own} <= {*covariates})
    return layout.but(pretrained=inputs, by_origin=layout.by_origin or corrected), notes
