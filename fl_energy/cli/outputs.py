"""Checks of the file that --out names."""

from pathlib import Path

from fl_energy.errors import InputError

_ENDINGS = {"csv": (".csv",), "markdown": (".md", ".markdown"), "latex": (".tex", ".latex")}


def require_fitting_name(out: Path, form: str) -> None:
    from fl_energy.storage import names_another_format

    if names_another_format(out, _ENDINGS[form]):
        raise InputError(
            f"{out} names another format than the {form} that would be written. "
            f"Give --out a name that ends in {_ENDINGS[form][0]}."
        )
