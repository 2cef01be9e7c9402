"""The report as a reader meets it."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from robust_tracker.report.plots import IN_REPORT
from tests.analysis.markets import HOSTILE, cut_short


@pytest.fixture(scope="module")
def browser():
    found = [shutil.which(name) for name in ("chromium", "chromium-browser", "google-chrome")]
    if not any(found):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=next(filter(None, found)))
        yield chromium
        chromium.close()


def visit(browser, result, file, width):
    """Open the report. Return the page, and a list of its errors and requests for other files."""
    result.to_html(file)
    page, trouble = browser.new_page(viewport={"width": width, "height": 900}, offline=True), []
    page.on("console", lambda note: note.type in ("error", "warning") and trouble.append(note.text))
    page.on("pageerror", trouble.append)
    page.on("request", lambda asked: asked.url != file.as_uri() and trouble.append(asked.url))
    page.goto(file.as_uri(), wait_until="networkidle")
    return page, trouble


@pytest.mark.parametrize("width", [1280, 360])
def test_every_chart_is_drawn_offline_and_names_stay_text(browser, hostile, tmp_path, width):
    page, trouble = visit(browser, hostile, tmp_path / "report.html", width)
    for chart in IN_REPORT:
        marks = page.locator(f"#{chart}").locator(".js-line, .heatmaplayer image, .barlayer .trace")
        assert marks.first.bounding_box()["width"] > width / 8, chart
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator(".verdict").inner_text() == hostile.evidence().verdict
    assert page.locator("h1").inner_text() == "<i>Index</i> & co: <u>mine</u>"
    assert page.locator("main").locator("b, i, u, img").count() == 0
    assert "<u>mine</u>" in page.locator("#growth .legendtext").all_text_contents()
    ticks = set(page.locator("#weights .ytick text").all_text_contents())
    assert ticks == {"<b>A&B</b>", "=1+1", "</scrip…src=x>", "$x$ %{y}"}

    cells, hovered = page.locator("#weights .nsewdrag"), ""
    cells.scroll_into_view_if_needed()
    box = cells.bounding_box()
    for row in range(len(HOSTILE)):
        page.mouse.move(box["x"] + 20, box["y"] + box["height"] * (row + 0.5) / len(HOSTILE))
        label = page.locator("#weights .hovertext")
        (label.filter(has_not_text=hovered.rpartition("\n")[2]) if row else label).wait_for()
        hovered += "\n" + label.text_content()
    assert all(name in hovered for name in HOSTILE)
    assert trouble == []


@pytest.mark.parametrize("is_announced", [True, False])
def test_on_paper_nothing_is_cut_off(browser, hostile, tmp_path, is_announced):
    page, trouble = visit(browser, hostile, tmp_path / "report.html", 1600)
    if is_announced:
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    overhangs = page.evaluate(
        """[...document.querySelectorAll("figure .main-svg, section > * table")].map(each =>
            each.getBoundingClientRect().right
            - each.closest("figure, .scroll").getBoundingClientRect().right)"""
    )
    assert len(overhangs) > len(IN_REPORT)
    assert max(overhangs) < 1
    assert page.locator("main").bounding_box()["width"] <= 703  # A4 within its margins
    assert trouble == []


def test_a_report_of_one_period_opens_cleanly(browser, hostile, tmp_path):
    page, trouble = visit(browser, cut_short(hostile, 1), tmp_path / "young.html", 1280)
    assert page.locator("#growth .scatterlayer .js-line").count() == 5
    assert "needs 5 periods" in page.locator("#tracking_error").inner_text()
    assert trouble == []


@pytest.mark.parametrize("width", [1280, 360])
def test_the_verdict_comes_first_and_no_toolbar_covers_a_chart(browser, hostile, tmp_path, width):
    page, _ = visit(browser, hostile, tmp_path / "report.html", width)
    verdict = page.locator("#verdict")
    assert verdict.locator(".verdict").bounding_box()["y"] < 900
    assert {"TE, mean", "BT"} <= set(verdict.locator("tbody th").all_text_contents())
    for chart in IN_REPORT:
        bar = page.locator(f"#{chart} .modebar").bounding_box()
        assert bar["y"] + bar["height"] <= page.locator(f"#{chart} .chart").bounding_box()["y"] + 1
