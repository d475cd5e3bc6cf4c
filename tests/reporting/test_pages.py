import json
import re
from html import escape, unescape

import pytest

from fl_energy.reporting.charts.gain_charts import GainCharts
from fl_energy.reporting.pages.render import _templates, with_contents
from fl_energy.reporting.verdicts.gains import contenders, gains_over
from tests.browser import rendered


@pytest.fixture(scope="module")
def page(full_run):
    return (full_run.path / "report.html").read_text()


def test_the_contents_link_to_each_section_and_to_no_other(page):
    body = re.sub(r"<script.*?</script>", "", page, flags=re.DOTALL)
    links = re.findall(r'<a href="#(.*?)">(.*?)</a>', body)
    assert links == re.findall(r'<h2 id="(.*?)">(.*?)</h2>', body) and len(dict(links)) == body.count("<h2") > 5
    assert body.index('class="verdict"') < body.index("<nav") < body.index("<h2")


def test_headings_of_users_names_stay_text_and_get_links_of_their_own():
    names = ['"><img src=x>', "img src x", "風", "光"]
    html = with_contents("".join(f"<h2>{escape(name)}</h2>" for name in names))
    links = dict(re.findall(r'<a href="#([\w-]+)">(.*?)</a>', html))
    assert [*map(unescape, links.values())] == names and "<img" not in html
    assert "<nav" not in with_contents("<h2>Alone</h2>")


def test_a_line_that_ends_in_a_tag_keeps_its_space(page):
    source = "{% if true %}By day only.{% endif %}\n  {% if true %}The fan{% endif %}"
    assert _templates().from_string(source).render().split() == ["By", "day", "only.", "The", "fan"]
    paragraphs = re.findall(r"<p\b[^>]*>(.*?)</p>", page.partition("<script>")[0], re.DOTALL)
    prose = re.sub(r"<.*?>", "", " ".join(paragraphs))
    assert re.findall(r"\S*(?:[a-z][.,][A-Za-z]|\s[.,]\s)\S*", prose) == []


@pytest.mark.parametrize(("key", "along"), [("site", "x"), ("lead", "y")])
def test_charts_show_gains_and_weak_baselines_wait_in_the_legend(full_run, key, along):
    charts, metrics = GainCharts(full_run), full_run.site_metrics if key == "site" else full_run.metrics
    drawn = charts.by_site() if key == "site" else charts.by_lead()["Gain over lstm:local"]
    errors = {label: rows.groupby(key)["nrmse"].mean() for label, rows in metrics.groupby("method")}
    theirs = errors.pop("lstm:local")
    assert {trace["name"] for trace in drawn["data"]} == set(errors)
    for trace in drawn["data"]:
        ours = errors[trace["name"]]
        assert trace[along] == pytest.approx(list(1 - ours / theirs), rel=1e-4)
        assert (trace["visible"] is True) == (":" in trace["name"] or ours.mean() < theirs.mean())


def test_a_baseline_sets_the_scale_only_if_it_beats_the_reference_or_nothing_else_competes(full_run):
    summary = full_run.summary().loc[["clear-sky", "lstm:local", "persistence"]]
    assert contenders(full_run, summary.assign(nrmse=[1, 2, 3])) == ["clear-sky", "lstm:local"]
    assert contenders(full_run, summary.assign(nrmse=[3, 2, 3])) == list(summary.index)


def test_a_gains_line_spans_its_interval(full_run):
    gains = gains_over(full_run, "lstm:local")
    for trace in GainCharts(full_run).overall(gains)["data"]:
        (middle,), line = trace["x"], trace["error_x"]
        ends = middle - line["arrayminus"][0], middle + line["array"][0]
        assert ends == pytest.approx(gains[trace["name"]].interval, abs=1e-3)


MEASURE = """
const page = this.contentDocument, table = page.querySelector(".scroll:has(table)");
table.scrollLeft = 200;
const widths = [...page.querySelectorAll(".nsewdrag")].map(plot => plot.getBoundingClientRect().width);
document.body.textContent = JSON.stringify({
  page: page.documentElement.scrollWidth, scrolled: table.scrollLeft, plot: Math.min(...widths),
  column: table.querySelector("td").getBoundingClientRect().left - table.getBoundingClientRect().left,
});
"""


def measured(page, width, folder):
    # A headless window cannot be as narrow as a phone, but a frame can.
    frame = f'<iframe width="{width}" height="700" onload="{escape(MEASURE)}" srcdoc="{escape(page)}"></iframe>'
    (folder / "frame.html").write_text(f'<!doctype html><meta charset="utf-8"><body>{frame}')
    dom, console = rendered(folder / "frame.html", folder / "profile")
    assert console == []
    return json.loads(re.search(r"<body>({.*})", dom)[1])


@pytest.mark.slow
def test_the_report_fits_a_phone(page, tmp_path):
    found = measured(page, 375, tmp_path)
    assert found["page"] <= 375 and found["plot"] > 170
    assert (found["scrolled"], found["column"]) == (200, 0)


@pytest.mark.slow
def test_the_accuracy_table_is_whole_in_a_small_window(page, tmp_path):
    assert measured(page, 900, tmp_path)["scrolled"] == 0
