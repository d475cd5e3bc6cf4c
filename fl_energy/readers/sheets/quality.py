"""A column that says of each reading whether it was measured or estimated."""

import pandas as pd

from fl_energy.readers.vocabulary import looks_like, mostly, words_of

_HEADS_IT = {"quality", "qual", "qualitymethod", "estimated", "estimate", "status", "flag", "validation", "type"}
_HEADS_IT |= {"estado", "statut", "stato", "qualitat", "qualite", "calidad", "metodo"}
_MEASURED = r"a|r|w|actual.*|real.*|r[ée]el.*|read|measured|mesur.*|gemessen|wahrer wert|uitgelezen|valid.*|ok|good"
_ESTIMATED = r"estim.*|stimat.*|substit.*|interpol.*|ersatz.*|gesch[aä]t.*|projected"
# NEM12's estimated, substituted and finally substituted, with the number of the method.
_LETTER = r"[esf](?:\d\d)?"


def quality_column(cells: pd.DataFrame) -> tuple[str, pd.Series] | None:
    """Its heading, and which rows it calls estimated. None unless it calls one so."""
    for name, column in cells.items():
        if not (words := words_of(name) & _HEADS_IT) or not mostly(column, f"{_MEASURED}|{_ESTIMATED}|{_LETTER}"):
            continue
        # Under a vague heading, a letter may as well name a tariff.
        is_plain = words != {"type"} and (words - {"status", "flag"} or looks_like(column, "a").any())
        if (estimated := looks_like(column, f"{_ESTIMATED}|{_LETTER}" if is_plain else _ESTIMATED)).any():
            return name, estimated
    return None
