"""End-to-end tests of the explorer page in a real browser."""

import re
from pathlib import Path
from zipfile import ZipFile

import explorer
import pytest
import toy
from playwright.sync_api import expect

import kelpcast

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::UserWarning")]
NAME = "<img src=x onerror=alert(1)>"


@pytest.fixture
def new_tab(browser, toy_coast, monkeypatch):
    """Return a function that opens a tab. Any script error, dialog or external request fails the test."""
    monkeypatch.setattr("platformdirs.user_data_path", lambda *_: toy_coast / "data")
    explorer.write_scenario()
    unexpected_events, context = [], browser.new_context(viewport={"width": 1400, "height": 1000})
    expect.set_options(timeout=60_000)

    def open_tab(client):
        page, allowed_prefixes = context.new_page(), (client.url, "data:", "blob:", "file:")
        page.on(
            "request", lambda request: request.url.startswith(allowed_prefixes) or unexpected_events.append(request.url)
        )
        for event in "pageerror", "dialog":
            page.on(event, lambda payload: unexpected_events.append(str(payload)))
        page.goto(client.url)
        return page

    yield open_tab
    context.close()
    assert not unexpected_events


def wait_for_final_answer(page):
    expect(page.locator("#firmness")).to_contain_text("Final, from 30")
    expect(page.locator("#about")).to_contain_text("means of 30 replicates")
    return page.inner_text("#finding")


def enter_setting(page, setting, text):
    page.fill(f'[data-setting="{setting}"]', text)
    page.keyboard.press("Enter")


def capture_map(page):
    return page.evaluate("document.getElementById('map').toDataURL()")


def wait_for_map_resize(page):
    """Wait for the map to match its container, which it does shortly after a hint or caption resizes that."""
    page.wait_for_function("() => viewer.map.getSize().equals([$('ground').clientWidth, $('ground').clientHeight])")


def to_screen_coordinates(page, x_m, y_m):
    wait_for_map_resize(page)
    to_pixels = "at => viewer.map.latLngToContainerPoint(toLatLngs([[[at]]])[0][0][0])"
    point, frame = page.evaluate(to_pixels, [toy.X0 + x_m, toy.Y0 + y_m]), page.locator("#ground")
    return point["x"] + frame.bounding_box()["x"], point["y"] + frame.bounding_box()["y"]


def draw_zone(page, *vertices):
    count = page.locator(".zone").count()
    page.click("#draw")
    for vertex in (*vertices, vertices[0]):
        page.mouse.click(*to_screen_coordinates(page, *vertex))
    expect(page.locator(".zone")).to_have_count(count + 1)


def download_file(page, button):
    with page.expect_download() as download:
        page.click(button)
    path = Path(download.value.suggested_filename)
    download.value.save_as(path)
    return path


def test_explorer_workflow_from_warm_up_to_downloads(new_tab):
    with explorer.serve_explorer(is_warm=False) as client:
        page = new_tab(client)
        expect(page.locator("#warming progress")).to_be_visible()
        client.explorer.warm_up()
        baseline, map_images = wait_for_final_answer(page), {capture_map(page)}

        # 1. Any year and layer.
        page.fill("#year", "2031")
        expect(page.locator("#caption")).to_contain_text("2031")
        for layer in "barrens_probability", "urchin_density", "large_lobster_density":
            map_images.add(capture_map(page))
            page.select_option("#layer", layer)
        assert len(map_images | {capture_map(page)}) == 5 and "a guess" in page.inner_text("#zone-key")

        # 2. A place.
        page.mouse.click(*to_screen_coordinates(page, 120, 1600))
        expect(page.locator("#about")).to_contain_text("The square that you chose")
        assert "0.437" in page.inner_text("#about") and "15% barrens" in page.inner_text("#about")
        assert page.locator("#about img").count() == 3

        # 3 and 4. Each setting changes the answer, and can be undone.
        answers = [baseline]
        for action in (
            lambda: draw_zone(page, (-200, 500), (700, 500), (700, 2900), (-200, 2900)),
            lambda: enter_setting(page, "commercial_t.2", "0"),
            lambda: page.click("#stop-harvest"),
            lambda: page.select_option('[data-setting="zones.0.year"]', "2038"),
        ):
            action()
            answers.append(wait_for_final_answer(page))
        assert len(set(answers)) == 5 and "±" in page.inner_text("#answer")
        page.click("text=Edit corners")
        page.mouse.move(*to_screen_coordinates(page, 700, 2900))
        page.mouse.down()
        page.mouse.move(*to_screen_coordinates(page, 100, 1200), steps=4)
        page.mouse.up()
        page.wait_for_function("() => undoHistory.done.length == 5")
        assert wait_for_final_answer(page) not in answers
        for earlier in answers[:2:-1]:
            page.click("#undo")
            assert wait_for_final_answer(page) == earlier
        page.click("#redo")
        page.check("[value=change]")
        expect(page.locator("#caption")).to_contain_text("Difference in large lobsters")
        page.select_option("#kind", "culling")
        page.set_input_files("#file", "zone.geojson")
        expect(page.locator(".zone")).to_have_count(2)
        enter_setting(page, "zones.1.name", NAME)
        enter_setting(page, "min_size_mm.1", "125")
        page.select_option("[data-setting=future]", "harvest-ends")
        answer = wait_for_final_answer(page)

        # 5. A saved option appears in another tab, and survives a reload.
        page.fill("#name", NAME)
        page.keyboard.press("Enter")
        expect(page.locator("#decision table")).to_contain_text(NAME)
        table, second_tab = page.inner_text("#decision"), new_tab(client)
        assert wait_for_final_answer(second_tab) == baseline
        expect(second_tab.locator("#kept")).to_contain_text(NAME)
        second_tab.close()
        page.reload()
        assert wait_for_final_answer(page) == answer

        # 6. Downloads.
        results = kelpcast.run(download_file(page, "text=Scenario file"))
        assert f"{toy.compute_series_mean(results, 'barrens_cover_pct'):.1f}%" in answer
        assert "maps/barrens_cover_2044.tif" in ZipFile(download_file(page, "text=GeoTIFFs")).namelist()
        report = download_file(page, "#report")

    # The server stops, and is then restarted.
    enter_setting(page, "harvest_t", "2")
    expect(page.locator("#trouble")).to_contain_text("lost touch")
    assert not page.inner_text("#answer") and page.is_hidden("#caption")
    with explorer.serve_explorer(client.port):
        assert wait_for_final_answer(page) and page.input_value("[data-setting=harvest_t]") == "2"
        expect(page.locator("#decision")).to_have_text(table, use_inner_text=True)
    page.goto(report.absolute().as_uri())
    assert NAME in page.inner_text("#decision") and answer in page.inner_text("#finding")
    assert len(re.findall(rb"/MediaBox", page.pdf(prefer_css_page_size=True))) <= 8


def test_explorer_recovers_from_errors_and_supports_keyboard_and_tablet(new_tab):
    with explorer.serve_explorer() as client:
        page = new_tab(client)
        wait_for_final_answer(page)
        enter_setting(page, "harvest_t", "2")
        answer = wait_for_final_answer(page)
        for expected_message, container_selector, action in (
            ("under 0", "fieldset", lambda: enter_setting(page, "commercial_t.1", "-3")),
            ("on land", ".zone", lambda: draw_zone(page, (-900, 900), (-300, 900), (-300, 2000))),
            ("crosses", ".zone", lambda: draw_zone(page, (0, 0), (600, 900), (600, 0), (0, 1500))),
        ):
            action()
            expect(page.locator(f"{container_selector} .fault")).to_contain_text(expected_message)
            assert not page.inner_text("#answer") and page.is_hidden("#caption")
            page.click("#undo")
            assert wait_for_final_answer(page) == answer
        Path("junk.gpkg").write_text("not a map")
        page.set_input_files("#file", "junk.gpkg")
        expect(page.locator(".fault")).to_contain_text("junk.gpkg: It cannot be read")
        assert wait_for_final_answer(page) == answer

        page.focus("#draw")
        page.keyboard.press("Enter")
        expect(page.locator("#drawing")).to_be_visible()
        # A box across the middle of the map, where the keys leave it.
        for keys in "Left Space", "Up Space", "Right Right Space", "Down Space Left":
            for key in keys.split():
                page.keyboard.press(key if key == "Space" else f"Arrow{key}")
        page.keyboard.press("Enter")
        expect(page.locator("#about")).to_contain_text("Reserve 1")
        page.keyboard.press("Enter")
        expect(page.locator("#about")).to_contain_text("The square that you chose")
        page.keyboard.press("Control+z")
        assert wait_for_final_answer(page) == answer
        page.click("#open-assumptions")
        assert "not fitted to surveys" in page.inner_text("dialog")
        panned_m = page.evaluate("viewer.map.panBy([-80, 0]).getCenter().lng")
        page.set_viewport_size({"width": 768, "height": 1024})
        wait_for_map_resize(page)
        assert page.evaluate("viewer.map.getCenter().lng") == pytest.approx(panned_m, abs=50)
        assert page.evaluate("document.documentElement.scrollWidth") <= 768
