"""Self-contained HTML pages from the templates."""

import re
from functools import cache
from html import unescape
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from fl_energy.config.schemes import capabilities_of
from fl_energy.errors import InputError
from fl_energy.reporting import formats
from fl_energy.reporting.pages.packing import packed, packed_plotly
from fl_energy.storage import write_text

# Users' names are escaped by now, so only a template's own tags match.
_HEADING = re.compile(r"<h2>(.*?)</h2>", re.DOTALL)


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
        packed=packed,
    )
    environment.globals.update(capabilities_of=capabilities_of, most_rows=100)
    return environment


def write_page(path: Path, template: str, interactive: bool = True, **content: Any) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} is no name for a page. Give --out a name that ends in .html.")
    write_text(path, rendered(template, plotly=packed_plotly() if interactive else "", **content))


def rendered(template: str, **content: Any) -> str:
    return _templates().get_template(template).render(**content)


def with_contents(body: str) -> str:
    """Gives each plain `<h2>` an id, and lists them before the first."""
    # As plain text: Jinja's own string type would escape what is added to it.
    body, titles = str(body), dict[str, str]()

    def anchored(heading: re.Match[str]) -> str:
        title = re.sub(r"<[^>]*>", "", heading[1])
        anchor = "-".join(re.findall(r"[a-z0-9]+", unescape(title).lower())) or "section"
        while anchor in titles:
            anchor += f"-{len(titles)}"
        titles[anchor] = title
        return f'<h2 id="{anchor}">{heading[1]}</h2>'

    start = max(body.find("<h2>"), 0)
    sections = _HEADING.sub(anchored, body[start:])
    links = "".join(f'<li><a href="#{anchor}">{title}</a></li>\n' for anchor, title in titles.items())
    contents = f'<nav aria-label="Contents"><b>Contents</b>\n<ul>\n{links}</ul></nav>\n' if len(titles) > 1 else ""
    return body[:start] + contents + sections
