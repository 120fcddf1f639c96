"""EnMAP-Box's spectral libraries."""

import json
from pathlib import Path

import numpy as np
import pytest

from torch_mlm._io.source import File
from torch_mlm._io.spectra import read_spectra
from torch_mlm._io.spectra.base import Hint

GRASS = {"x": [0.5, 0.6, 0.8], "y": [0.1, 0.05, 0.5], "xUnit": "Micrometers"}


def read(path, part=None):
    return read_spectra(File(Path(path), part), Hint())


def write_geojson(*properties):
    features = [{"type": "Feature", "properties": own, "geometry": None} for own in properties]
    Path("library.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return "library.geojson"


def test_berlins_geopackage_holds_the_spectra_of_its_envi_library(data):
    found = read(data / "potsdam" / "library_berlin.gpkg")
    expected = read(data / "instruments" / "library_berlin.sli")
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-5)
    np.testing.assert_allclose(found.wavelengths, expected.wavelengths)
    assert found.names == expected.names
    assert found.labels["level_3"] == expected.labels["level_3"]
    assert set(found.classes) == {"impervious", "vegetation", "soil", "water"}


def test_geojson_with_bad_bands_an_empty_feature_and_a_second_field():
    road = {"x": [500, 600, 800], "y": [None, 0.2, 0.3], "xUnit": "nm", "bbl": [1, 0, 1]}
    path = write_geojson(
        {"name": "grass", "code": 1, "profiles": GRASS, "white": {"y": [1, 1]}},
        {"name": "lost", "code": None, "profiles": None},
        {"name": "road", "code": 20, "profiles": road},
    )
    found = read(path)
    np.testing.assert_array_equal(found.values, [GRASS["y"], [np.nan, np.nan, 0.3]])
    assert found.wavelengths.tolist() == [500, 600, 800]
    assert found.labels == {"name": ["grass", "road"], "code": ["1", "20"]}
    assert "#white" in found.remarks[0].text and "no profile" in found.remarks[1].text
    assert read(path, "white").values.tolist() == [[1, 1]]


@pytest.mark.parametrize(
    "other, message",
    [
        (GRASS | {"x": [0.5, 0.7, 0.8]}, "different bands"),
        (GRASS | {"y": [0.1, 0.2]}, "feature 2 differ in length"),
        (GRASS | {"y": ["a", "b", "c"]}, "feature 2 is no list of numbers"),
    ],
)
def test_profiles_that_do_not_fit_are_refused(other, message):
    with pytest.raises(ValueError, match=message):
        read(write_geojson({"profiles": GRASS}, {"profiles": other}))


def test_places_without_profiles_are_no_library():
    with pytest.raises(ValueError, match="no field of spectral profiles"):
        read(write_geojson({"name": "grass"}))
