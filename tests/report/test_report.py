import base64
import html
import io
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from rich.console import Console

import jaxenc as je
from jaxenc.report.sections import ShownTable
from jaxenc.report.terminal import show
from jaxenc.report.text import columns, plain

KINDS = ["evaluation", "audit", "fit"]


@pytest.mark.long
def test_the_page_gives_findings_then_figures_then_assumptions(page, results):
    source = page.read_text("utf-8")
    words = html.unescape(re.sub("<(?!img)[^>]*>", "", source))
    findings = [words.index(plain(text)) for kind in ("audit", "fit") for text in results[kind].findings]
    assumptions = [words.index(plain(text)) for text in results["audit"].assumptions]
    assert max(findings) < words.index("<img") <= words.rindex("<img") < min(assumptions)
    assert all(link.startswith(("#", "data:")) for link in re.findall('(?:src|href)="([^"]*)"', source))


def test_labels_stay_text_in_the_page_and_its_figures(page):
    source = page.read_text("utf-8")
    assert "<script" not in source and "<b>" not in source and "<data>" not in source and "\x1b" not in source
    drawn = [ElementTree.fromstring(base64.b64decode(one)) for one in re.findall('base64,([^"]*)"', source)]
    texts = {node.text for image in drawn for node in image.iter() if node.tag.endswith("}text")}
    assert {"Group $20k-$50k", "Group _<script>alert(1)</script>", "Change in $y^$ <b>"} <= texts


@pytest.mark.filterwarnings("ignore:Glyph")
def test_figures_have_labelled_axes_and_save_under_the_users_own_settings(results):
    before = dict(matplotlib.rcParams)
    drawn = {kind: je.figures(results[kind]) for kind in KINDS}
    assert dict(matplotlib.rcParams) == before
    assert {"frontier", "frontier_takeup", "comparisons", "convergence", "overlap"} <= set(drawn["fit"])
    assert all(
        one.axes[0].get_xlabel() and one.axes[0].get_ylabel()
        for kind in KINDS
        for one in drawn[kind].values()
    )
    # Read as mathematics, the outcome's name would not parse.
    for figure in (drawn["audit"]["outcomes_by_budget"], drawn["evaluation"]["gain"]):
        figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_the_frontier_marks_the_chosen_policy(results):
    fit = results["fit"]
    (star,) = (line for line in je.figures(fit)["frontier"].axes[0].lines if line.get_marker() == "*")
    np.testing.assert_allclose(star.get_xydata(), [[fit.widest_gap()[2].estimate, fit.gain.estimate]])


def test_a_comparison_is_not_drawn_as_levels(results):
    assert je.figures(results["comparison"])["takeup"].axes[0].get_xlabel() == "Difference in take-up"


def test_reports_leave_pyplot_alone_and_the_terminal_needs_no_matplotlib():
    code = (
        "import sys, jaxenc.report.terminal; assert 'matplotlib' not in sys.modules;"
        "import jaxenc.report.html; assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("width", "encoding"), [(60, "ascii"), (160, "utf-8")])
def test_the_terminal_shows_labels_as_text_and_numbers_whole(results, kind, width, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    show(results[kind], Console(file=stream, width=width))
    stream.seek(0)
    shown = stream.read()
    assert "\x1b" not in shown and "[red]:smile:\\x1b[2J" in shown
    assert max(map(len, shown.splitlines())) <= width
    name = "efficacy" if kind == "audit" else "gain"
    cells = columns(ShownTable("", results[kind].tables()["groups"].filter(regex=f"^{name}")))[0].cells
    assert all(cell.interval in shown.replace("-", "−") for cell in cells)


@pytest.mark.quick
def test_tables_join_estimates_with_intervals_in_readable_units():
    frame = pd.DataFrame(
        {
            "takeup: a_b": [0.256, np.inf],
            "takeup: a_b_low": [0.2, 0.5],
            "takeup: a_b_high": [0.31, np.inf],
            "gain": [12345.6, np.nan],
            "tiny": [-1.234e-9, 0.0],
            "real": [True, False],
        }
    )
    shown = columns(ShownTable("", frame, percent=["takeup: a_b"]))
    assert {column.heading: [" ".join(cell).strip() for cell in column.cells] for column in shown} == {
        "Take-up: a_b": ["25.6% 20.0 to 31.0", "∞ 50.0 to ∞"],
        "Gain": ["12,346", "–"],
        "Tiny": ["−1.23e−09", "0"],
        "Real": ["yes", "no"],
    }


def test_what_is_not_a_result_is_refused_and_writes_nothing(results, tmp_path):
    with pytest.raises(je.DataError, match="cannot be reported"):
        je.write_report(results["fit"].policy, tmp_path / "report.html")
    assert not list(tmp_path.iterdir())


def test_the_page_opens_in_a_browser_at_desktop_and_phone_widths(page):
    api = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if chromium is None:
        pytest.skip("no Chromium on PATH")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        for width in (1280, 360):
            tab, events = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
            tab.on("request", lambda request, events=events: events.append(request.url))
            tab.on("console", lambda message, events=events: events.append(message.text))
            tab.goto(page.as_uri())
            assert [event for event in events if not event.startswith("data:")] == [page.as_uri()]
            assert tab.evaluate("document.documentElement.scrollWidth") <= width
            assert tab.locator(".findings li").first.bounding_box()["y"] < 600
            widths = tab.evaluate("[...document.images].map(image => image.naturalWidth && image.width)")
            assert len(widths) > 15 and min(widths) > 300
            assert "_<script>alert(1)</script>" in tab.inner_text("main")
        browser.close()
