"""The report of one cube, in a browser."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, WAVELENGTHS, write_library

from torch_mlm import load, make_scene, unmix

NAMES = ["</script><img src=x onerror=document.title=1>", "_$\\frac{a$ & <b>", "<!--scripts-->"]


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """A result with many spectra in two classes, whose middle pixel is unexplained, and its folder."""
    folder = tmp_path_factory.mktemp("wide") / "out"
    scene = make_scene(14, (15, 60), bands=40, per_pixel=3, max_probability=0.5)
    scene.cube[7, 30] = np.linspace(0.9, 0, 40) ** 4
    library = dict(zip("abcdefghijklmn", scene.endmembers, strict=True))
    return unmix(scene.cube, endmembers=library, classes=list("xy" * 7), wavelengths=WAVELENGTHS, out=folder), folder


@pytest.mark.parametrize("settings", [{"uncertainty": True}, {"hapke": (30, 0), "illumination": True}])
def test_a_click_shows_that_pixels_spectrum_and_fractions(reader, scene, settings):
    scene.cube[2, 3] = np.nan
    scene.cube[..., 5] = np.nan
    result = unmix(scene.cube, endmembers=write_library("l.csv", scene.endmembers, NAMES), out="out", **settings)
    page = reader.page
    reader.open()
    reader.click(17, 6)
    (unknown,) = result.parameters.values()
    assert reader.position() == "Row 17, column 6" and page.inner_text("#spectrum-note") == ""
    assert reader.fractions()[:4] == pytest.approx([*result.abundances[17, 6], unknown[17, 6]], abs=6e-4)
    assert reader.fractions()[4] == pytest.approx(result.rmse[17, 6], rel=0.01)
    materials = reader.table("#fractions")[1:4]
    assert [float(row[-1]) for row in materials] == pytest.approx(result.shares[17, 6], abs=6e-4)

    measured = scene.cube[17, 6, result.bands_used]
    slope, level = np.polyfit(reader.curve("[data-name=measured]"), measured, 1)
    assert slope * np.array(reader.curve("[data-name=measured]")) + level == pytest.approx(measured, abs=5e-4)
    fitted = result.reconstruct()[17, 6, result.bands_used]
    assert slope * np.array(reader.curve("[data-name=fitted]")) + level == pytest.approx(fitted, abs=7e-4)

    assert page.locator("figcaption").all_text_contents()[1:4] == NAMES and page.locator("img, b").count() == 0
    assert page.is_visible("#uncertainty") == ("uncertainty" in settings) and page.is_hidden("#doubt")
    lines = "cell => { const r = new Range(); r.selectNodeContents(cell); return r.getClientRects().length; }"
    assert {cell.evaluate(lines) for cell in page.locator("#fractions td + td").all()} == {1}
    if "uncertainty" in settings:
        intervals = np.array([row[2].split("–") for row in materials], float)
        np.testing.assert_allclose(intervals, result.abundances_interval[17, 6], atol=6e-4)
        for word in ("90% interval", "P, another bounce", "RMSE", "share of light"):
            link = page.locator("#fractions a", has_text=word).first.get_attribute("href")
            assert page.inner_text(link).lower() == word.lower() and len(page.inner_text(f"{link} + dd")) > 50
        assert "how far the mixing models disagree" in page.inner_text("#errors-cover")
    else:
        assert not re.search("bounce|interval", page.inner_text("#glossary"))
    reader.click(2, 3)
    assert "masked" in page.inner_text("#panel") and not reader.fractions()


def test_a_one_pixel_feature_gives_its_own_fractions_where_few_spectra_are_kept(reader, monkeypatch):
    monkeypatch.setattr("torch_mlm._export.report.frames._MOST_SPECTRUM_VALUES", 12_000)
    scene = make_scene(3, (61, 70), bands=40, max_probability=0.5)
    scene.cube[41, 21] = scene.endmembers[2]
    scene.cube[40, 20] = np.nan  # The nearest of every fourth row and column.
    with pytest.warns(UserWarning, match="states no scale"):
        unmix(100 * scene.cube, endmembers=scene.endmembers, out="out", memory="1MB")
    reader.open()
    reader.click(41, 21)
    assert reader.position() == "Row 41, column 21" and reader.fractions()[:3] == pytest.approx([0, 0, 1], abs=0.01)
    assert reader.page.inner_text("#spectrum-note").endswith("Row 40, column 24.")
    assert np.corrcoef(reader.curve("[data-name=measured]"), scene.cube[40, 24])[0, 1] > 0.9999
    assert "states no scale" in reader.page.inner_text("#warnings")


def test_the_maps_of_a_large_scene_show_every_few_pixels_and_name_them(reader, solved, monkeypatch):
    monkeypatch.setattr("torch_mlm._export.report.frames._MOST_CELLS", 100)
    solved.save("out")
    reader.open()
    reader.click(5, 10)
    assert reader.position() == "Row 15, column 30" and "one in 3 rows" in reader.page.inner_text("#hint")
    assert reader.fractions()[:3] == pytest.approx(solved.abundances[15, 30], abs=6e-4)


def test_a_list_of_spectra_is_wrapped(reader, scene):
    table = write_library("plots.csv", scene.cube[0, :7], [f"plot {i}" for i in range(7)])
    result = unmix(table, endmembers=scene.endmembers, out="out")
    reader.open()
    reader.click(1, 2)
    assert reader.position() == "plot 5" and reader.fractions()[:3] == pytest.approx(result.abundances[5], abs=6e-4)


def test_many_spectra_lead_with_their_classes(reader, wide):
    result, folder = wide
    page = reader.page
    reader.open(folder)
    means = result.abundances[~result.unexplained].mean(0)
    titles = page.locator("figcaption").all_text_contents()
    assert titles[1:5] == ["Class: x", "Class: y", "Dominant material", result.names[means.argmax()]]
    assert [axes.get_title() for axes in result.plot().axes if axes.images] == titles[1:] and len(titles) == 19
    assert page.inner_text("#verdict") == result.verdict and page.is_visible("#doubt")
    assert "≥" in page.inner_text("figure:has-text('RMSE')") and "yes" in page.inner_text("figure:has-text('Unexpl')")
    curves = page.locator("#spectra [data-name], #fit [data-name]").all()
    assert len({curve.get_attribute("stroke") for curve in curves}) == len(curves) == 14

    shares = dict(reader.table("#shares"))
    assert shares["x"] == f"{means[::2].sum():.1%}" and shares[titles[4]] == f"{means.max():.1%}"
    assert shares["the other 2"] == f"{np.sort(means)[:2].sum():.1%}"

    reader.click(3, 9)
    rows = reader.table("#fractions")
    assert page.locator("#fractions th:first-child").all_inner_texts() == ["class", "leading material", "fit"]
    assert rows[4][0].strip() == result.names[result.abundances[3, 9].argmax()]
    assert float(rows[4][1]) == pytest.approx(result.abundances[3, 9].max(), abs=6e-4)


def test_maps_keep_their_shape_and_zoom_on_the_choice_or_where_they_were_dragged(reader, wide):
    page = reader.page
    reader.open(wide[1])
    reader.click(0, 59)
    page.click("#zoom-in")
    page.click("#zoom-in")
    box = page.locator(".window").nth(1).bounding_box()
    assert box["width"] / box["height"] == pytest.approx(4, rel=0.01)
    page.mouse.click(box["x"] + 2, box["y"] + 2)
    assert reader.position() == "Row 0, column 45"

    page.mouse.move(box["x"] + 1, box["y"] + 2)
    page.mouse.down()
    page.mouse.move(box["x"] + 1 + box["width"], box["y"] + 2)  # From columns 45-59 to 30-44.
    page.mouse.up()
    assert reader.position() == "Row 0, column 45"
    page.keyboard.press("+")
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + 2)
    assert reader.position().endswith("column 37")


def test_the_keys_work_at_once_open_the_panel_and_stop_at_an_edge(reader, wide):
    page = reader.page
    page.set_viewport_size({"width": 900, "height": 700})
    reader.open(wide[1])
    assert page.is_hidden("#panel")
    page.keyboard.press("ArrowRight")
    assert page.is_visible("#panel") and reader.position() == "Row 7, column 31"
    page.keyboard.press("Escape")
    reader.click(0, 59)
    for key, place in (("Right", (0, 59)), ("Up", (0, 59)), ("Down", (1, 59)), ("Left", (1, 58))):
        page.keyboard.press(f"Arrow{key}")
        assert reader.position() == "Row {}, column {}".format(*place)
    assert page.locator(".window").nth(1).evaluate("node => getComputedStyle(node).outlineWidth") == "3px"


def test_a_phone_shows_fractions_with_their_warning_and_a_tap_reads_a_chart(phone, wide):
    page = phone.page
    phone.open(wide[1])
    phone.tap(7, 30)
    assert phone.sees_whole("#doubt") and phone.sees_whole("#fractions tr:nth-child(5)")
    assert page.evaluate("document.body.scrollWidth") <= 390
    page.locator("#fit svg").first.scroll_into_view_if_needed()
    start = "p => { const q = p.getPointAtLength(0).matrixTransform(p.getScreenCTM()); return [q.x, q.y]; }"
    page.touchscreen.tap(*page.locator("[data-name=measured]").evaluate(start))
    assert page.is_visible("#tip") and page.inner_text("#tip") == "measured: 0.656 at 400 nm"
    assert phone.sees_whole("#doubt")

    page.emulate_media(media="print")
    assert page.locator("figure").first.evaluate("figure => getComputedStyle(figure).breakInside") == "avoid"
    fills = page.locator(".bar").first.locator("rect").evaluate_all("all => all.map(r => r.getAttribute('fill'))")
    assert len(set(fills)) == 48


def test_good_and_poor_verdicts_look_different(reader, scene, solved):
    solved.save("good")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        unmix(scene.cube, endmembers=scene.endmembers[:1], model="linear", out="poor")
    tints = {}
    for folder in ("good", "poor"):
        reader.open(folder)
        style = reader.page.locator("#verdict").evaluate("node => getComputedStyle(node).borderLeftColor")
        tints[folder] = [int(channel) for channel in re.findall(r"\d+", style)]
        assert reader.page.is_visible("#shares-doubt") == (folder == "poor") and reader.page.is_hidden("#warnings")
    assert np.argmax(tints["good"]) == 1 and np.argmax(tints["poor"]) == 0  # Green, and red.


@pytest.mark.parametrize("name", ["result_v1", "result_v2_blind", "result_v2_cover", "result_v2_gbm"])
def test_a_stored_result_gives_a_report(reader, name):
    result = load(ROOT / "tests" / "stored" / name)
    result.save("out")
    reader.open()
    explained = result.abundances if result.unexplained is None else result.abundances[~result.unexplained]
    means = np.nanmean(explained.reshape(-1, len(result.names)), 0)
    assert reader.table("#shares")[1:] == [
        [name, f"{mean:.1%}"] for name, mean in zip(result.names, means, strict=True)
    ]
    assert bool(reader.page.get_attribute("#verdict", "class")) == bool(result.verdict)
    if name == "result_v2_blind":
        assert reader.page.locator("#convergence svg").count() == len({entry["stage"] for entry in result.history}) > 2
        assert not {"hull", "simplex", "refit", "polish"} & set(reader.page.inner_text("#convergence").split())
    if name == "result_v2_cover":
        assert "variety of the library's spectra" in reader.page.inner_text("#errors-cover")
    assert Path("out/report.html").stat().st_size < 200_000


def test_a_mineral_map_shows_the_fit_without_its_continuum_and_the_runners_up(reader):
    nm = np.arange(2000.0, 2461, 10)
    library = {name: 0.6 - 0.2 * np.exp(-(((nm - at) / 25) ** 2)) for name, at in (("one", 2200), ("like it", 2210))}
    share = np.linspace(0, 0.5, 80).reshape(8, 10, 1)
    cube = (share * library["one"] + (1 - share) * 0.6) * np.linspace(0.8, 1.2, len(nm))
    unmix(cube, endmembers=library, wavelengths=nm, method="features", select=1, out="out")
    reader.open()
    reader.click(7, 9)
    assert reader.table("#fractions")[1:3] == [["one", "dominant"], ["like it", "runner-up"]]
    assert np.corrcoef(reader.curve("[data-name=measured]"), library["one"])[0, 1] > 0.99
    assert reader.table("#dominated")[0][0] == "dominant mineral" and reader.page.is_visible("#term-unclassified")
    dominated = np.count_nonzero(load("out").dominant == 1)
    assert reader.table("#dominated")[1][:2] == ["one", f"{dominated} px"]
    assert np.corrcoef(reader.curve("#fit [data-name=one]"), library["one"])[0, 1] > 0.999


def test_plants_are_green_and_water_blue(reader):
    leaf = np.where(WAVELENGTHS < 700, 0.05, 0.5)
    library = {"a": leaf, "b": WAVELENGTHS / 5000, "c": 0.05 * (400 / WAVELENGTHS) ** 2}
    cube = np.random.default_rng(0).dirichlet([1] * 3, (4, 5)) @ np.array(list(library.values()))
    unmix(cube, endmembers=library, wavelengths=WAVELENGTHS, linear=True, out="out")
    reader.open()
    strokes = [reader.page.get_attribute(f"#spectra [data-name={name}]", "stroke") for name in "abc"]
    assert [np.argmax(list(bytes.fromhex(stroke[1:]))) for stroke in strokes] == [1, 0, 2]


@pytest.mark.parametrize(("model", "is_drawn"), [(None, True), ("scaled", False)])
def test_p_is_drawn_whichever_model_weighs_most_unless_one_without_it_is_named(reader, model, is_drawn):
    scene = make_scene(3, (12, 12), bands=40, model="scaled")
    assert unmix(scene.cube, endmembers=scene.endmembers, model=model, out="out").model == "scaled"
    reader.open()
    assert ("P, another bounce" in reader.page.inner_text("#maps")) == is_drawn
