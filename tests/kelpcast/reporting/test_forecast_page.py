"""Tests of report.html in a real browser."""

import re
from pathlib import Path

import numpy as np
import pytest
import toy

import kelpcast

pytestmark = pytest.mark.usefixtures("toy_coast")
NAME = "</script><img src=x onerror=alert(1)>"


@pytest.fixture
def open_report(browser):
    """Return a function that opens a report offline. Any request, console message or script error fails the test."""
    unexpected_events, context = [], browser.new_context(offline=True)

    def open_page(directory, width=1200):
        url, page = Path(directory, "report.html").resolve().as_uri(), context.new_page()
        page.set_viewport_size({"width": width, "height": 1300})
        page.on(
            "request",
            lambda request: (
                request.url == url or request.url.startswith("data:") or unexpected_events.append(request.url)
            ),
        )
        for event in "console", "pageerror", "dialog":
            page.on(event, lambda payload: unexpected_events.append(str(payload)))
        page.goto(url)
        page.wait_for_selector("#key span")
        return page

    yield open_page
    context.close()
    assert not unexpected_events


def capture_map(page):
    return page.evaluate("document.getElementById('map').toDataURL()")


def find_tooltip_text(page):
    """Move the pointer across the map, slightly off centre, and return the first tooltip's text."""
    frame = page.locator("#map").bounding_box()
    for fraction in np.linspace(0.2, 0.8, 40):
        page.mouse.move(frame["x"] + fraction * frame["width"], frame["y"] + 0.49 * frame["height"])
        if page.is_visible("#tip"):
            return page.inner_text("#tip")
    return ""


def assert_prints_on_a4(page):
    page_sizes = re.findall(rb"/MediaBox \[0 0 ([\d.]+) ([\d.]+)", page.pdf(prefer_css_page_size=True))
    np.testing.assert_allclose(np.array(page_sizes, float), [[595.3, 841.9]] * len(page_sizes), atol=1)
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 703, "height": 1000})  # the 186 mm inside the margins
    assert 1 <= len(page_sizes) <= 8 and page.evaluate("document.documentElement.scrollWidth") <= 703


def test_forecast_report_is_interactive_and_prints_on_a4(open_report):
    scenario = toy.build_scenario(name=NAME, initial={"urchins_per_m2": 0.7}, ensemble={"replicates": 20})
    results = kelpcast.run(scenario | {"reserves": [{"file": "zone.geojson", "name": NAME}]}, out="out")
    page = open_report("out")
    assert page.inner_text("h1").startswith(NAME)
    assert f"{toy.compute_series_mean(results, 'barrens_cover_pct'):.0f}% of the reef in 2044" in page.inner_text(
        "#finding"
    )
    assert "modelled, not surveyed" in page.inner_text("#assumptions")
    tooltip_value = float(re.search(r"Barrens cover \(%\): ([\d.]+)", find_tooltip_text(page))[1])
    middle_row = results["barrens_cover"].sel(map_year=2044, y=toy.Y0 + 3125)
    assert abs(middle_row - tooltip_value).min() < 0.06

    map_images = {capture_map(page)}
    for action in (
        lambda: page.fill("#year", "0"),
        lambda: page.select_option("#layer", "large_lobster_density"),
        lambda: page.click("#zoom-in"),
    ):
        action()
        map_images.add(capture_map(page))
    assert len(map_images) == 4 and page.inner_text("#caption") == "Large lobsters per ha, 2025"
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    page.focus("#ground")
    for key in "+", "ArrowUp":
        page.keyboard.press(key)
        page.wait_for_timeout(400)  # for the pan or zoom animation
        map_images.add(capture_map(page))
    assert len(map_images) == 6
    assert_prints_on_a4(page)


def test_plan_and_compare_reports_work_at_mobile_width(open_report, cli):
    Path("other.toml").write_text(toy.SCENARIO_TEXT + "[fishery]\nfishing_mortality = 0")
    stdout = cli("plan", toy.write_scenario(toy.TRITON_PRODUCTIVITY), "--tac", "0,15", "--out", "plan").out
    assert max(len(line) for line in stdout.splitlines() if line.startswith(" ")) <= 100
    cli("compare", "scenario.toml", "other.toml", "--out", "compare")
    for directory, last_view in ("plan", "15 t"), ("compare", "2: Toy less 1: Toy"):
        page = open_report(directory, 360)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        before = capture_map(page)
        page.select_option("#view", label=last_view)
        assert page.inner_text("#caption").startswith(last_view) and capture_map(page) != before
        assert page.locator("figure:visible").count() == 1
    page = open_report("plan", 360)
    assert sum(map(page.inner_text("#front").count, ("Fails the", "Meets both limits"))) == 2
    page.focus("#front button >> nth=1")  # and by keyboard alone
    page.keyboard.press("Enter")
    assert page.inner_text("#caption").startswith("15 t")
    page.keyboard.press("Shift+Tab")
    page.keyboard.press("Space")
    assert "0 t in 1+2" in page.inner_text(".card:visible")
    assert "Against “status quo”" in page.inner_text(".card:visible")
    page.click(".card:visible >> text=Its difference")
    assert page.inner_text("#caption").startswith("0 t less status quo")
    assert_prints_on_a4(page)


def test_large_map_is_coarsened_to_size_limit(open_report, monkeypatch):
    monkeypatch.setattr("kelpcast.reporting.forecast_page._MAX_MAP_VALUES", 300)
    kelpcast.run(toy.build_scenario(), out="out")
    page = open_report("out")
    assert page.evaluate("data.views[0].side") > 250
    assert page.evaluate("data.views[0].reefHa.reduce((a, b) => a + b)") == pytest.approx(toy.REEF_HA)


def test_compare_report_draws_reserves_per_scenario(open_report):
    closed = toy.build_scenario(name="closed", reserves=[{"file": "zone.geojson"}])
    kelpcast.compare(toy.build_scenario(name="open"), closed, out="out")
    assert open_report("out").evaluate("data.views.map(view => view.zones.length)") == [0, 1, 1]
