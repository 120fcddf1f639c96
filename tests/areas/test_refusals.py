"""What plots, zones and calibrations are refused for. Each message names the cause."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from maps import LIBRARY, NAMES, SPECTRA, fractions, mapped, on_map, plots_at, shifted, write_shapes
from support import ROOT, write_tiff

from torch_mlm import Calibration, InputError, MixingModel, calibrate, summarize, unmix, validate

TRUTH = fractions()
CUBE = TRUTH @ SPECTRA
PLOTS = plots_at(np.arange(12), TRUTH)
CODES = TRUTH.argmax(2).astype("u1") * 10 + 10


def off_the_map():
    return unmix(CUBE, endmembers=LIBRARY, linear=True)


def written(name, text):
    Path(name).write_text(text)
    return name


def two_sheets():
    with pd.ExcelWriter("plots.xlsx") as book:
        for name in ("may", "june"):
            pd.DataFrame(PLOTS).to_excel(book, sheet_name=name)
    return "plots.xlsx"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: validate(off_the_map(), PLOTS), "not on a map"),
        (lambda result: validate(result, PLOTS, crs="Mars"), "Mars is unknown"),
        (lambda result: validate(result, PLOTS | {"x": PLOTS["x"] + 1e4}), "12 are outside the image"),
        (lambda result: validate(result, PLOTS | {"x": [1]}), "differ in length"),
        (lambda result: validate(result, PLOTS | {"Grass": PLOTS["grass"]}), "Two columns are titled 'Grass'"),
        (lambda result: validate(result, two_sheets()), "sheets may and june"),
        (lambda result: validate([result, mapped(TRUTH, "east", shifted(16))], TRUTH), "on no map that says"),
        (lambda result: validate([result, mapped(TRUTH, "other", crs="EPSG:32634")], PLOTS), "several projections"),
        (lambda result: validate(result, write_tiff("c.tif", CODES), names=NAMES[:2]), "3 class codes.*2 names"),
        (lambda result: validate(result, write_tiff("c.tif", CODES), names={10: "ice"}), "None of ice"),
        (lambda result: validate(result, TRUTH[..., :2]), "2 maps, and there are 3 names"),
        (lambda result: summarize([result, off_the_map()]), "on a map and some are not"),
        (lambda result: summarize(result, zones=TRUTH[..., 0]), "one band of whole numbers"),
        (lambda result: summarize(result, zones=0 * CODES), "holds no zone"),
        (lambda result: summarize(result, zones={"north": [1, 2, 3]}), "must be .* or a mask"),
        (lambda result: summarize(result, zones=written("z.csv", "name,size\na,1\n")), "needs the columns row"),
        (
            lambda result: summarize(result, zones=written("z.geojson", '{"type":"FeatureCollection","features":[]}')),
            "no points or polygons",
        ),
    ],
)
def test_places(call, message):
    with pytest.raises(InputError, match=message):
        call(mapped(TRUTH))


def test_a_frame_serves_as_its_file_does():
    result = mapped(TRUTH)
    path = write_shapes("z.gpkg", [shapely.box(1, 1, 5.5, 4), shapely.LineString([(0.5, 7.5), (3.5, 7.5)])], id=[1, 2])
    for zones in (path, geopandas.read_file(path).to_crs(4326)):
        areas = [zone.mapped for zone in summarize(result, zones=zones).zones.values()]
        assert areas == pytest.approx([13.5 * 900, 4 * 900], rel=1e-4)


PAIRS = np.array([[0.5, 0.5, 0, 0], [0.3, 0.7, 0, 0], [0, 0, 0.5, 0.5], [0, 0, 0.2, 0.8]])
FOUR = np.r_[SPECTRA, [[0.5] * 5]]
FAR = dict(zip("xy", on_map([90, 91], [0, 0]), strict=True)) | {"grass": [0.1, 0.2]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calibrate(CUBE[0], TRUTH[0]), "Set endmembers"),
        (lambda: calibrate(CUBE[0], TRUTH[0], LIBRARY, model=MixingModel), "built-in model"),
        (lambda: calibrate(CUBE[0], endmembers=LIBRARY), "Give either"),
        (lambda: calibrate(endmembers=LIBRARY, densities={"grass": 1}), "one positive number for each of grass"),
        (lambda: calibrate(PAIRS @ FOUR, PAIRS, FOUR), "No chain of mixtures"),
        (lambda: calibrate(CUBE[0], TRUTH[0, :5], LIBRARY), r"16 mixtures.*shape \(5, 3\)"),
        (lambda: calibrate(CUBE[0], TRUTH[0, :, 0], LIBRARY, names="ice"), "None of ice"),
        (lambda: calibrate(np.r_[CUBE[0, 1:], [[np.nan] * 5]], TRUTH[0], LIBRARY), "Mixture 16 has no usable"),
        (lambda: calibrate(write_tiff("c.tif", CUBE), FAR, LIBRARY), "No plot with a fraction"),
        (lambda: unmix(CUBE, calibration=LIBRARY), "calibration is a dict"),
        (lambda: Calibration.load(written("c.json", "[]")), "is no calibration"),
    ],
)
@pytest.mark.filterwarnings("ignore:2 of 2 plots are outside")
def test_calibrating(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"format_version": 9}, "version 9.*Upgrade"),
        ({"factors": [1, 1]}, "differ in length"),
        ({"names": [1, 2, 3]}, "a name is not valid"),
        ({"factors": [1, 0, 1]}, "a factor is not valid"),
        ({"mixtures": "many"}, "count of mixtures"),
        ({"errors": [-1, 1, 1]}, "errors are not valid"),
        ({"correction": {"network": None}}, "is incomplete"),
    ],
)
def test_a_damaged_calibration(damage, message):
    stored = json.loads((ROOT / "tests" / "stored" / "calibration_v2.json").read_text())
    with pytest.raises(InputError, match=message):
        Calibration.load(written("c.json", json.dumps(stored | damage)))


def test_a_missing_calibration():
    with pytest.raises(FileNotFoundError, match="Name the one that torch-mlm calibrate wrote"):
        Calibration.load("c.json")
