"""A page's list of contents, made from the headings that it really has."""

import re
from html import unescape

# Users' names are escaped by now, so only a template's own tags match.
_HEADING = re.compile(r"<h2>(.*?)</h2>", re.DOTALL)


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
