"""What users are told about pixels that the spectra do not explain."""

import numpy as np
import pytest

from torch_mlm import make_scene, unmix

WATER = 0.08 * np.linspace(1, 0, 40) ** 4 + 0.002
GLINT = np.linspace(0, 1, 40) ** 4


@pytest.fixture
def lake():
    """A scene with a lake and a pond, which its library lacks, and one very bright pixel."""
    scene = make_scene(3, (50, 60), bands=40, max_probability=0.5)
    scene.cube[20:44, 6:21] = WATER
    scene.cube[3:6, 40:43] = WATER[::-1]
    scene.cube[47, 55] = GLINT
    scene.cube[30, 2] = np.nan
    scene.cube[..., 7] = np.nan
    return scene


@pytest.mark.parametrize("most_cells", [1 << 20, 350])
def test_the_verdict_points_to_the_largest_patch_and_not_to_the_worst_pixel(lake, most_cells, monkeypatch):
    monkeypatch.setattr("torch_mlm._run.verdict._MOST_CELLS", most_cells)
    with pytest.warns(UserWarning, match="largest patch.*a material is missing there: add its spectrum"):
        result = unmix(lake.cube, endmembers=lake.endmembers)
    patch = result.record["inferred"]["unexplained_patch"]
    bounds = [patch[side] for side in ("top", "bottom", "left", "right")]
    assert bounds == pytest.approx([20, 43, 6, 20], abs=0 if most_cells > 3000 else 2)
    assert patch["pixels"] == pytest.approx(360, rel=0 if most_cells > 3000 else 0.1)
    assert 24 < patch["row"] < 39 and 10 < patch["column"] < 16
    assert f"row {patch['row']}, column {patch['column']}" in result.verdict
    assert (
        np.delete(patch["spectrum"], 7).tolist() == pytest.approx(np.delete(WATER, 7)) and patch["spectrum"][7] is None
    )


def test_the_report_draws_the_patch_and_its_spectrum_mends_the_library(reader, lake):
    with pytest.warns(UserWarning, match="unexplained"):
        unmix(lake.cube, endmembers=lake.endmembers, out="out")
    reader.open()
    assert "360 pixels, within rows 20 to 43 and columns 6 to 20" in reader.page.inner_text("#patch")
    assert np.corrcoef(reader.curve("[data-name='the patch']"), np.delete(WATER, 7))[0, 1] > 0.9999
    window, outline = (reader.page.locator(part).first.bounding_box() for part in (".window", ".outline"))
    assert (outline["x"] - window["x"], outline["width"]) == pytest.approx(
        np.array([6, 15]) / 60 * window["width"], 0.01
    )
    reader.page.click("#show-patch")
    assert reader.page.is_visible("#doubt")

    mended = unmix(lake.cube, endmembers=["out/endmembers.csv", "out/unexplained.csv"])
    assert mended.abundances[20:44, 6:21, 3].min() > 0.99 and "may be missing" in mended.verdict  # The pond.


def test_two_stray_pixels_are_no_missing_material(reader):
    scene = make_scene(3, (95, 95), bands=40, max_probability=0.5)
    scene.cube[10, 10:12] = GLINT
    result = unmix(scene.cube, endmembers=scene.endmembers, out="out")
    assert "2 of 9,025 pixels" in result.verdict and "missing" not in result.verdict and not result.warnings
    assert result.record["inferred"]["unexplained_patch"] is None
    reader.open()
    assert np.corrcoef(reader.curve("[data-name='their mean']"), GLINT)[0, 1] > 0.9999
    reader.page.click("#show-worst")
    assert reader.position().startswith("Row 10, column 1") and reader.page.is_visible("#doubt")
