"""Checks of the file that --out names."""

from pathlib import Path

from fl_energy.errors import InputError

_ENDINGS = {"csv": (".csv",), "markdown": (".md", ".markdown"), "latex": (".tex", ".latex")}
_OTHER_ENDINGS = ".tsv .json .xml .yaml .yml .parquet .feather .xlsx .xls .ods .docx .pdf .html .htm .png .svg .zip .gz"


def require_fitting_name(out: Path, form: str) -> None:
    """An ending that names no format, such as .txt, fits any."""
    known = {*_OTHER_ENDINGS.split(), *(ending for endings in _ENDINGS.values() for ending in endings)}
    if out.suffix.lower() in known - {*_ENDINGS[form]}:
        raise InputError(
            f"{out} names another format than the {form} that would be written. "
            f"Give --out a name that ends in {_ENDINGS[form][0]}."
        )
