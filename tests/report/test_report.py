import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from support import WAVELENGTHS, write_library

from torch_mlm import make_scene, unmix

NAMES = ["</script><img src=x onerror=document.title=1>", "_$\\frac{a$ & <b>", "<!--content-->"]


@pytest.fixture(scope="module")
def browser():
    if not (program := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("no Chromium is on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])


@pytest.fixture
def page(browser):
    page, errors, requests = browser.new_page(), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    yield page
    page.close()
    assert not errors and len(requests) == 1


def click(page, row, column, shape):
    canvas = page.locator("canvas").nth(1)
    box = canvas.bounding_box()
    canvas.click(position={"x": (column + 0.5) / shape[1] * box["width"], "y": (row + 0.5) / shape[0] * box["height"]})


def shown(page):
    return [float(text) for text in page.locator("#fractions td:nth-child(2)").all_inner_texts()]


@pytest.mark.parametrize("settings", [{"uncertainty": True}, {"hapke": (30, 0), "illumination": True}])
def test_a_click_shows_that_pixels_spectrum_and_fractions(page, scene, settings):
    scene.cube[2, 3], scene.cube[..., 5] = np.nan, np.nan
    result = unmix(scene.cube, endmembers=write_library("l.csv", scene.endmembers, NAMES), out="out", **settings)
    page.goto(Path("out/report.html").resolve().as_uri())
    (unknown,) = result.parameters.values()
    click(page, 17, 6, (24, 31))
    assert page.inner_text("#position") == "Row 17, column 6"
    assert shown(page)[:4] == pytest.approx([*result.abundances[17, 6], unknown[17, 6]], abs=6e-4)
    fitted = np.array(page.evaluate("fitted(chosen)"))
    assert np.sqrt(np.nanmean((fitted - scene.cube[17, 6]) ** 2)) == pytest.approx(result.rmse[17, 6], rel=0.01)
    drawn = page.get_attribute("[data-name=measured]", "d").replace("M", "L").split("L")[1:]
    heights = [-float(point.split()[1]) for point in drawn]
    assert np.corrcoef(heights, scene.cube[17, 6, result.bands_used])[0, 1] > 0.9999
    assert page.locator("figcaption").all_text_contents()[1:4] == NAMES and page.locator("img, b").count() == 0
    assert page.is_visible("#uncertainty") == ("uncertainty" in settings)
    lines = "cell => { const r = new Range(); r.selectNodeContents(cell); return r.getClientRects().length; }"
    assert {cell.evaluate(lines) for cell in page.locator("#fractions :is(td + td, th:nth-child(2))").all()} == {1}
    click(page, 2, 3, (24, 31))
    assert "masked" in page.inner_text("#pixel")


def test_a_large_scene_is_shown_on_a_grid(page, monkeypatch):
    monkeypatch.setattr("torch_mlm._run.preview._MOST_VALUES", 12_000)
    scene = make_scene(3, (61, 70), bands=40)
    with pytest.warns(UserWarning):
        result = unmix(100 * scene.cube, endmembers=scene.endmembers, out="out", memory="1MB")
    page.goto(Path("out/report.html").resolve().as_uri())
    click(page, 40, 21, (61, 70))
    row, column = (int(word.strip(",")) for word in page.inner_text("#position").split()[1::2])
    assert abs(row - 40) <= 3 and abs(column - 21) <= 3 and Path("out/report.html").stat().st_size < 100_000
    assert shown(page)[:3] == pytest.approx(result.abundances[row, column], abs=6e-4)
    assert "states no scale" in page.inner_text("#warnings")


def test_a_list_of_spectra_is_wrapped(page, scene):
    table = write_library("plots.csv", scene.cube[0, :7], [f"plot {i}" for i in range(7)])
    result = unmix(table, endmembers=scene.endmembers, out="out")
    page.goto(Path("out/report.html").resolve().as_uri())
    click(page, 1, 2, (3, 3))
    assert page.inner_text("#position") == "plot 5" and shown(page)[:3] == pytest.approx(result.abundances[5], abs=6e-4)


def test_plot_draws_the_maps_under_their_names(scene):
    result = unmix(scene.cube, endmembers=write_library("l.csv", scene.endmembers, NAMES))
    figure = result.plot()
    images = {axes.get_title(): axes.images[0].get_array() for axes in figure.axes if axes.images}
    np.testing.assert_allclose(images[NAMES[1]], result.abundances[..., 1], atol=1e-7)
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.fixture
def wide(page):
    scene = make_scene(14, (15, 60), bands=40, per_pixel=3, max_probability=0.5)
    scene.cube[7, 30] = np.linspace(0.9, 0, 40) ** 4
    result = unmix(
        scene.cube,
        endmembers=write_library("l.csv", scene.endmembers, "abcdefghijklmn"),
        classes=list("xy" * 7),
        wavelengths=WAVELENGTHS,
        out="out",
    )
    page.goto(Path("out/report.html").resolve().as_uri())
    return result


def test_many_spectra_lead_with_their_classes_under_the_verdict(page, wide):
    titles = page.locator("figcaption").all_text_contents()
    assert (
        titles[1:4] == ["x", "y", "Dominant material"] and titles[4] == wide.names[wide.abundances.sum((0, 1)).argmax()]
    )
    assert page.inner_text("#verdict") == wide.verdict and page.is_visible("#doubt") and len(titles) == 19
    assert [axes.get_title() for axes in wide.plot().axes if axes.images] == titles[1:]
    assert page.locator("#fractions th:first-child").all_inner_texts() == ["class", "leading material", "fit"]
    assert "≥" in page.inner_text("figure:has-text('RMSE')") and "yes" in page.inner_text(
        "figure:has-text('Unexplained')"
    )
    curves = page.locator("#spectra [data-name], #fit [data-name]").evaluate_all(
        "all => all.map(p => p.getAttribute('stroke'))"
    )
    assert len(set(curves)) == len(curves) == 14


def test_maps_keep_their_shape_zoom_and_stop_the_keys_at_an_edge(page, wide):
    box = page.locator(".frame").first.bounding_box()
    assert box["width"] / box["height"] == pytest.approx(4, rel=0.01)
    click(page, 0, 59, (15, 60))
    for key, place in (("Right", (0, 59)), ("Up", (0, 59)), ("Down", (1, 59)), ("Left", (1, 58))):
        page.keyboard.press(f"Arrow{key}")
        assert page.inner_text("#position") == "Row {}, column {}".format(*place)
    assert page.locator(".frame").nth(1).evaluate("frame => getComputedStyle(frame).outlineWidth") == "3px"
    page.click("#in"), page.click("#in")
    box = page.locator(".frame").first.bounding_box()
    page.mouse.click(box["x"] + 2, box["y"] + 2)
    assert page.inner_text("#position") == "Row 0, column 45"


def test_a_chart_gives_its_values(page, wide):
    point = page.locator("[data-name=measured]").evaluate(
        "p => { const q = p.getPointAtLength(0).matrixTransform(p.getScreenCTM()); return [q.x, q.y]; }"
    )
    page.mouse.move(*point)
    assert page.inner_text("#tip") == "measured: 0.656 at 400 nm"


def test_on_a_phone_the_answer_is_in_view_and_in_print_the_colours_are_drawn(page, wide):
    page.set_viewport_size({"width": 400, "height": 800})
    click(page, 3, 3, (15, 60))
    assert 0 < page.locator("#position").bounding_box()["y"] < 800 and page.evaluate("document.body.scrollWidth") <= 400
    page.emulate_media(media="print")
    assert page.locator("figure").first.evaluate("f => getComputedStyle(f).breakInside") == "avoid"
    assert (
        len(set(page.locator(".bar").first.locator("rect").evaluate_all("all => all.map(r => r.getAttribute('fill'))")))
        == 48
    )


def test_each_stage_has_a_chart_of_its_own(page, scene):
    result = unmix(scene.cube, 3, out="out")
    page.goto(Path("out/report.html").resolve().as_uri())
    assert page.locator("#convergence svg").count() == len({entry["stage"] for entry in result.history}) > 2
    assert not {"hull", "simplex", "refit", "polish"} & set(page.inner_text("#convergence").split())
