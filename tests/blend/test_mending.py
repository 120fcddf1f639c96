"""What a run can see of its input, it mends."""

import numpy as np
import public_data
import pytest
from public_data import rms

from torch_mlm import Unmixer, make_scene, unmix

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def scene():
    return make_scene(3, (30, 30), bands=80, max_probability=0.6, seed=2)


def error(found, scene):
    return rms(found - scene.abundances)


def with_noise(cube, bands, size):
    cube = cube.copy()
    cube[..., bands] += np.random.default_rng(0).normal(0, size, cube[..., bands].shape)
    return cube


def test_wild_bands_are_left_out_of_this_cube_and_of_a_later_one(scene):
    clean = unmix(scene.cube, endmembers=scene.endmembers)
    spoiled = with_noise(scene.cube, [30, 31, 60], 0.2).clip(-0.4, 2)
    for result in (unmix(spoiled, endmembers=scene.endmembers), clean.unmixer.unmix(spoiled)):
        assert result.bands_used.sum() == 77 and "wild" in " ".join(result.notes)
        assert error(result.abundances, scene) < 1.2 * error(clean.abundances, scene)


def test_noisy_bands_count_for_less_unless_that_is_declined(scene):
    spoiled = with_noise(scene.cube, np.s_[50:], 0.03)
    default, even, weighted = (unmix(spoiled, endmembers=scene.endmembers, weight_bands=w) for w in (None, False, True))
    assert "30 bands are much noisier" in " ".join(default.notes)
    assert error(default.abundances, scene) < min(
        0.6 * error(even.abundances, scene), 1.2 * error(weighted.abundances, scene)
    )


def test_spectra_above_one_are_not_clipped():
    scene = make_scene(3, (600,), bands=50, model="linear", snr=None)
    E = scene.endmembers * [[1.15 / scene.endmembers[0].max()], [1], [1]]
    cube = with_noise(scene.abundances @ E, np.s_[:], 0.001)
    result = unmix(cube, endmembers=E, scale=1, library_scale=1)
    assert error(result.abundances, scene) < 0.003 and result.endmembers.max() == pytest.approx(1.15)


def test_a_short_spectrum_that_is_absent_costs_no_bands(scene):
    short = make_scene(1, (1,), bands=80, seed=7).endmembers
    short[:, 24:] = np.nan
    result = unmix(scene.cube, endmembers=np.r_[scene.endmembers, short])
    assert result.bands_used.all() and error(result.abundances[..., :3], scene) < 0.03


def test_a_short_spectrum_that_is_present_is_warned_of(scene):
    E = scene.endmembers.copy()
    E[0, 24:] = np.nan
    with pytest.warns(UserWarning, match="56 of 80 bands were dropped"):
        assert unmix(scene.cube, endmembers=E).bands_used.sum() == 24


def test_a_sure_shift_is_corrected_and_a_saved_unmixer_keeps_it(data, tmp_path):
    (nm, names), spectra = public_data.usgs_names(), public_data.usgs()
    rows = [next(i for i, name in enumerate(names) if name.startswith(m)) for m in ("Alunite", "Kaolinite", "Calcite")]
    listed = np.arange(2020.0, 2440, 10)
    true_spectra = np.array([np.interp(listed + 12, nm, spectra[row]) for row in rows])
    scene = make_scene(endmembers=true_spectra, shape=(30, 30), model="linear", snr=50)
    library = tmp_path / "minerals.csv"
    lines = [["name", *nm[-60:]], *([names[row].split()[0], *spectra[row, -60:]] for row in rows)]
    library.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))

    result = unmix(scene.cube, endmembers=library, wavelengths=listed)
    assert result.wavelengths - listed == pytest.approx(np.full(len(listed), 12), abs=1.5)
    assert error(result.abundances, scene) < 0.03 and "shifted by" in " ".join(result.notes)
    result.unmixer.save("minerals.npz")
    later = Unmixer.load("minerals.npz").transform(scene.cube[..., 2:], wavelengths=listed[2:] + 12)
    assert error(later, scene) < 0.03
