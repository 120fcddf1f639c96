import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely
from maps import on_map
from support import write_tiff

from torch_mlm import load, unmix
from torch_mlm._cli import main

PLACES = {"a": [(1, 2), (1, 3), (2, 2), (2, 3)], "b": [(10, 20)], "c": [(20, 5)]}


def shapes(crs, shift=0):
    drawn = [shapely.box(2 + shift, 1, 4 + shift, 3), shapely.Point(20.5, 10.5), shapely.box(5.1, 20.1, 5.3, 20.3)]
    return shapely.transform(drawn, lambda points: np.c_[on_map(*points.T, crs)])


def write_vectors(name, crs, shift=0):
    if name.endswith("json"):
        features = [
            {"type": "Feature", "properties": {"name": n}, "geometry": s.__geo_interface__}
            for n, s in zip("abc", shapes(crs, shift), strict=True)
        ]
        Path(name).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    else:
        areas = [shape if shape.area else shape.buffer(1) for shape in shapes(crs)]
        pyogrio.raw.write(
            name,
            shapely.to_wkb(areas),
            [np.array(list("abc"), object)],
            ["kind"],
            crs=f"EPSG:{crs}",
            geometry_type="Polygon",
        )
    return name


def labels():
    image = np.zeros((24, 31), "u1")
    for number, places in enumerate(PLACES.values(), 1):
        image[tuple(np.transpose(places))] = number
    return image


def table():
    Path("r.csv").write_text(
        "name,row,column\n" + "".join(f"{n},{r},{c}\n" for n, own in PLACES.items() for r, c in own)
    )
    return "r.csv"


SOURCES = {
    "coordinates": lambda: PLACES,
    "table": table,
    "label array": labels,
    "label file": lambda: write_tiff("labels.tif", labels()),
    "geojson": lambda: write_vectors("r.geojson", 4326),
    "geopackage": lambda: write_vectors("r.gpkg", 3857),
    "shapefile": lambda: write_vectors("r.shp", 32632),
}


@pytest.mark.filterwarnings("ignore:The fit is")
@pytest.mark.parametrize("kind", SOURCES)
def test_each_region_gives_its_mean_spectrum(scene, kind):
    result = unmix(write_tiff("c.tif", scene.cube), regions=SOURCES[kind](), linear=True, out="out")
    means = [scene.cube[tuple(np.transpose(places))].mean(0) for places in PLACES.values()]
    np.testing.assert_allclose(result.unmixer.endmembers, means, atol=1e-12)
    assert result.names == ([f"region {k}" for k in (1, 2, 3)] if "label" in kind else list("abc"))
    assert main(["unmix", "--config", "out/manifest.json", "--out", "again"]) == 0
    np.testing.assert_array_equal(load("again").abundances, result.abundances)
    assert load("again").names == result.names


@pytest.mark.filterwarnings("ignore:The fit is")
def test_a_manifest_repeats_regions_that_overlap(scene):
    regions = {"zebra": [(1, 2), (1, 3)], "ant": [(1, 3), (10, 20)], "7": [(20, 5)]}
    result = unmix(write_tiff("c.tif", scene.cube), regions=regions, linear=True, out="out")
    assert main(["unmix", "--config", "out/manifest.json", "--out", "again"]) == 0
    assert load("again").names == list(regions)
    np.testing.assert_array_equal(load("again").endmembers, result.endmembers)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda E: {"regions": {"a": [(24, 0)]}}, "outside the image"),
        (lambda E: {"regions": write_vectors("r.geojson", 4326, 500)}, "'a' lies outside"),
        (lambda E: {"regions": {"a": []}}, "no pixels"),
        (lambda E: {"regions": PLACES, "mask": labels() != 2}, "'b' is wholly masked"),
        (lambda E: {"regions": labels()[1:]}, "same size"),
        (lambda E: {"endmembers": {"a": E, "b": []}}, "'b' has no spectrum"),
        (lambda E: {"endmembers": E, "classes": ["a", "b"]}, "2 labels for 3 spectra"),
        (lambda E: {"endmembers": E, "method": "cover"}, "two or more classes"),
        (lambda E: {"endmembers": E, "select": 4}, "only 3 spectra"),
        (lambda E: {"select": "auto"}, "needs known spectra"),
    ],
)
def test_clear_errors(scene, settings, message):
    with pytest.raises(ValueError, match=message):
        unmix(write_tiff("c.tif", scene.cube), **settings(scene.endmembers), out="out")
    assert not Path("out").exists()


def test_a_dict_and_a_result_keep_their_names(scene, solved):
    first = unmix(scene.cube, endmembers={"x": scene.endmembers[:2], "y": scene.endmembers[2]}, out="out")
    second = unmix(scene.cube, endmembers=load("out"))
    assert first.names == second.names == ["x 1", "x 2", "y"] and second.classes == ["x", "x", "y"]
    np.testing.assert_allclose(second.abundances, solved.abundances, atol=1e-9)
