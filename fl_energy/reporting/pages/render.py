"""Self-contained HTML pages from the templates."""

from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from fl_energy.config.schemes import capabilities_of
from fl_energy.errors import InputError
from fl_energy.reporting import formats
from fl_energy.reporting.pages.contents import with_contents
from fl_energy.storage import write_text


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("fl_energy.reporting"),
        autoescape=True,
        undefined=StrictUndefined,
        # No trim_blocks: where a line of prose ends in a tag, its line break is the space before the next word.
        lstrip_blocks=True,
    )
    environment.filters.update(
        fixed=formats.fixed,
        error=formats.error,
        percent=formats.percent,
        score=formats.score,
        size=formats.size,
        epsilon=formats.epsilon,
        duration=formats.duration,
        with_contents=with_contents,
    )
    environment.globals["capabilities_of"] = capabilities_of
    return environment


def write_page(path: Path, template: str, **content: Any) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} is no name for a page. Give --out a name that ends in .html.")
    write_text(path, rendered(template, plotly=get_plotlyjs(), **content))


def rendered(template: str, **content: Any) -> str:
    return _templates().get_template(template).render(**content)
