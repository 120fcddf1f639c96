"""`method="features"`, `shift=`, and names that are in doubt."""

from dataclasses import dataclass
from pathlib import Path

import mineral_scenes
import numpy as np
import public_data
import pytest
import rasterio
import torch
from mineral_scenes import OF_CUPRITE, USGS, mapped, named_shares, rocks
from support import write_tiff

from torch_mlm import load, unmix
from torch_mlm._cli import main
from torch_mlm._methods.features import strongest_absorption, upper_hull
from torch_mlm._methods.likeness import _continuum
from torch_mlm._methods.minerals import minerals_of

pytestmark = pytest.mark.usefixtures("compiled")

NM = np.arange(2000.0, 2461, 10)


def dip(centre, depth=0.4):
    return 0.6 * (1 - depth * np.exp(-(((NM - centre) / 25) ** 2)))


@dataclass
class Outcrop:
    """Two made-up minerals in stripes, on ground with no features."""

    cube: np.ndarray
    library: dict

    def mapped(self, cube=None, **settings):
        cube = self.cube if cube is None else cube
        return unmix(cube, endmembers=self.library, wavelengths=NM, method="features", **settings)


@pytest.fixture
def outcrop():
    rng = np.random.default_rng(0)
    library = {"Early A1": dip(2165), "Early A2": dip(2167, 0.2), "Late B1": dip(2335), "Absent C1": dip(2250)}
    cube = np.tile(np.linspace(0.55, 0.65, len(NM)), (12, 30, 1))
    cube[:, :10] += 0.5 * (library["Early A1"] - 0.6)
    cube[:, 10:20] += 0.3 * (library["Late B1"] - 0.6)
    cube *= rng.uniform(0.5, 1, (12, 30, 1)) * (1 + 0.01 * rng.standard_normal(len(NM)))
    return Outcrop(cube + rng.normal(0, 0.001, cube.shape), library)


def test_the_maps_of_an_outcrop(outcrop):
    result = outcrop.mapped(select="auto")
    assert result.class_names == ["Early", "Late", "featureless"]
    stripes = result.class_abundances.reshape(12, 3, 10, 3).mean((0, 2))
    np.testing.assert_allclose(stripes, [[0.5, 0, 0.5], [0, 0.3, 0.7], [0, 0, 1]], atol=0.02)
    assert (result.dominant == np.repeat([1, 2, 0], 10)).mean() > 0.99
    assert result.absorption_position[:, :10] == pytest.approx(2165, abs=2)
    assert result.absorption_depth[:, 10:20] == pytest.approx(0.12, abs=0.015)
    misfit = np.sqrt(np.mean((result.reconstruct() - outcrop.cube) ** 2, -1))
    np.testing.assert_allclose(misfit, result.rmse, atol=1e-9)
    assert misfit.mean() < 0.0012


def test_its_files_have_colours_and_names_and_it_streams(outcrop):
    outcrop.cube[0, 0] = np.nan
    result = outcrop.mapped(write_tiff("cube.tif", outcrop.cube), out="out", memory="2MB")
    np.testing.assert_allclose(result.abundances, outcrop.mapped().abundances, atol=1e-9)
    np.testing.assert_allclose(load("out").unmixer.transform(outcrop.cube), result.abundances, atol=1e-12)
    with rasterio.open("out/dominant.tif") as file:
        np.testing.assert_array_equal(file.read(1, masked=True).astype(float).filled(np.nan), result.dominant)
        assert len({file.colormap(1)[value] for value in range(4)}) == 4
    assert "<Category>unclassified</Category><Category>Early<" in Path("out/dominant.tif.aux.xml").read_text()


def test_a_mineral_that_covers_everything_evenly_is_warned_of(outcrop):
    with pytest.warns(UserWarning, match="share a pattern that resembles Absent"):
        result = outcrop.mapped(outcrop.cube * outcrop.library["Absent C1"] / 0.6, select="auto")
    assert "Absent" not in result.class_names


def test_it_refuses_cubes_that_cannot_show_features(outcrop):
    with pytest.raises(ValueError, match="needs the bands' wavelengths"):
        unmix(outcrop.cube, endmembers=outcrop.library, method="features")
    with pytest.raises(ValueError, match="too broad.*30 nm"):
        outcrop.mapped(bands=np.arange(len(NM)) % 3 == 0)


def test_the_hull_is_the_convex_one_and_a_dip_lies_between_bands():
    X = torch.rand(20, len(NM)).double()
    np.testing.assert_allclose(upper_hull(X, torch.tensor(NM)), [_continuum(row, NM) for row in X.numpy()])
    found = strongest_absorption(torch.tensor(dip(2204) * NM / 2500)[None], torch.tensor(NM))
    assert found.position.item() == pytest.approx(2204, abs=0.3)
    assert found.depth.item() == pytest.approx(0.4, abs=0.005)


def test_samples_of_one_mineral_are_one_class():
    names = ["Talc GDS23 74-250um fr", "Talc_WS659_BECKb", "white mica", "Dry_Long_Grass AV87-2"]
    assert minerals_of(names) == ["Talc", "Talc", "white mica", "Dry Long Grass"]
    varnishes = ["Desert_Varnish GDS141", "Desert Varnish_ANP90-14", "Desert Varnish GDS78A Rhy", "Talc GDS23"]
    assert minerals_of(varnishes) == [*["Desert Varnish"] * 3, "Talc"]
    assert minerals_of(["Topaz Harris_Park_#17", "white mica_WS659"]) == ["Topaz", "white mica"]
    assert minerals_of(["endmember 1", "endmember 2"]) == ["endmember 1", "endmember 2"]


def test_the_command_maps_cuprite(data):
    files = data / "Rcuprite50x90x188.mat", "--wavelengths", data / "cuprite_nm.txt", "--endmembers", USGS
    options = "--method features --select auto --bands 2000-2460nm --out out"
    assert main(["unmix", *map(str, files), *options.split()]) == 0
    shares = named_shares(load("out"))
    assert {"Alunite", "Kaolinite"} <= set(shares)
    assert sum(share for name, share in shares.items() if name.lower() in OF_CUPRITE) >= 0.85


def test_four_random_minerals(data):
    assert sum(mineral_scenes.is_right(mapped(scene), scene) for scene in map(rocks, range(200, 210))) >= 9


@pytest.mark.parametrize("nm", [-8, 12])
def test_a_shift_is_corrected_unless_that_is_declined(data, nm):
    scene = rocks(201, shift=nm)
    assert mapped(scene, shift=0).wavelengths == pytest.approx(scene.wavelengths)
    for shift in (None, "auto", nm):
        result = mapped(scene, shift=shift)
        assert result.wavelengths == pytest.approx(scene.wavelengths + nm, abs=2)
        assert mineral_scenes.is_right(result, scene) and not result.warnings


def test_no_shift_is_seen_where_there_is_none(data):
    crop, emit = mineral_scenes.cuprite(), data / "emit20250324t221005_jpl_unmix_ex.hdr"
    results = [unmix(emit, endmembers=data / "basic_endmember_library.csv"), mapped(crop)]
    for scene in (public_data.traced("crop_varied"), public_data.truth("berlin")):
        results.append(unmix(scene.cube, endmembers=scene.library, wavelengths=scene.wavelengths))
    assert not [text for result in results for text in result.notes if "shifted" in text]


def test_whole_spectra_leave_cuprites_names_in_doubt(data):
    crop = mineral_scenes.cuprite()
    reading = {"wavelengths": crop.wavelengths, "bands": "2000-2500nm"}
    assert "names are in doubt" in unmix(crop.cube, endmembers=USGS, select="auto", **reading).verdict
    names = " ".join(unmix(crop.cube, 5, names_from=USGS, **reading).names)
    assert "Alunite" in names and "Kaolinite" in names and "Mizzonite" not in names
