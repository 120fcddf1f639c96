"""What the numbers are: their quantity, their scale and their offset."""

from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from readback import S2_BANDS, S2_SPECTRA, assert_reads_as, read_back, read_run, s2_scene, times_10000
from support import write_envi, write_tiff

from torch_mlm import InputError, make_scene, unmix

X = s2_scene()
WATER = np.linspace(0.011, 0.002, 10)
LAKE = (WATER * np.random.default_rng(0).normal(1, 0.02, X.shape)).round(4)
WITH_WATER = np.vstack([S2_SPECTRA, WATER])


def labelled(values, name=None, **attributes):
    return xr.DataArray(values, dims=("y", "x", "band"), name=name, attrs=attributes)


def dated(images, dates, **more):
    coordinates = {"time": np.array(dates, "datetime64[ns]"), "band": S2_BANDS} | {
        key: ("time", value) for key, value in more.items()
    }
    return xr.DataArray(np.stack(images), coordinates, ("time", "y", "x", "band"))


@pytest.mark.parametrize(
    "source",
    [
        lambda: labelled(-np.log10(X), "absorbance", long_name="log10(1/R)"),
        lambda: labelled((1 - X) ** 2 / (2 * X), units="Kubelka-Munk"),
        lambda: write_envi("c.img", -np.log10(X), z_plot_titles=["Wavelength", "Log(1/R)"]),
        lambda: write_envi("c.img", X, description="{Reflectance from radiance, with the air's transmittance}"),
        lambda: labelled(X, scale_factor=2.75e-5, add_offset=-0.2),
        lambda: labelled(X, valid_range=np.array([1, 65455], "u2")),
    ],
)
def test_what_gives_reflectance_is_read_as_that(source):
    assert_reads_as(read_back(source()), X)


@pytest.mark.parametrize(
    ("source", "quantity"),
    [
        (lambda: labelled(X, "absorbance"), "absorbance"),
        (lambda: labelled(X, long_name="Leaf transmittance"), "transmittance"),
        (lambda: labelled(X, "reflectance_uncertainty"), "uncertainty"),
        (lambda: write_envi("c.img", X, description="{Emissivity}"), "emissivity"),
        (lambda: write_tiff("slide_transmittance.tif", X), "transmittance"),
    ],
)
def test_any_other_quantity_is_refused_unless_the_user_gives_a_scale(source, quantity):
    with pytest.raises(ValueError, match=f"holds {quantity}, .*--scale"):
        read_back(source())
    assert quantity in read_back(source(), scale=1).warnings


@pytest.mark.parametrize("spectra", [None, WITH_WATER])
@pytest.mark.parametrize("order", [1, -1])
def test_tiles_share_one_scale(spectra, order):
    found = read_run([times_10000(X), times_10000(LAKE), X][::order], endmembers=spectra)[::order]
    for values, expected in zip(found, (X, LAKE, X), strict=True):
        np.testing.assert_allclose(values, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("truth", "white", "black"),
    [
        (LAKE, 10_000, 0),
        (LAKE, 100, 0),
        (X, 255, 0),
        (X, 1000, 0),
        (X, 4095, 0),
        (X, 16_383, 0),
        (X, 65_535, 0),
        (X, 1 / 2.75e-5, 0.2),
        (X, 10_000, 0.1),
    ],
)
def test_known_spectra_show_the_scale(truth, white, black):
    (found,) = read_run([(truth + black) * white], endmembers=WITH_WATER if truth is LAKE else S2_SPECTRA)
    np.testing.assert_allclose(found, truth, atol=1e-6)


@pytest.mark.parametrize("model", ["multilinear", "scaled", "hapke"])
def test_a_scene_that_its_physics_darkens_keeps_its_usual_scale(model):
    for seed in range(4):
        scene = make_scene(3, (8, 8), bands=30, model=model, max_probability=0.8, seed=seed)
        (found,) = read_run([scene.cube * 1e4], endmembers=scene.endmembers)
        np.testing.assert_allclose(found, scene.cube, atol=1e-6)


def test_twelve_bits_of_a_nonlinear_scene_never_pass_for_ten_thousand():
    for seed in range(4):
        scene = make_scene(3, (8, 8), bands=30, max_probability=0.5, seed=seed)
        with suppress(InputError):
            np.testing.assert_allclose(
                read_run([scene.cube * 4095], endmembers=scene.endmembers)[0], scene.cube, atol=1e-6
            )


@pytest.mark.parametrize(
    ("stored", "spectra", "message"),
    [
        (X * 6000, S2_SPECTRA, "suit it best on one of about 6,000"),
        ((X * 10_000).clip(max=4095).astype("u2"), None, "end at 4,095, as a camera's do"),
        (dated([times_10000(X, 1000)], ["NaT"]), None, "looks offset"),
    ],
)
def test_a_scale_or_an_offset_in_doubt_is_refused(stored, spectra, message):
    with pytest.raises(ValueError, match=message):
        read_run([stored], endmembers=spectra)


RAW, OFFSET = times_10000(X), times_10000(X, 1000)
DESERT = (X / 2 + 0.15).round(4)
OFFSETS = {
    "since 2022": (dated([OFFSET], ["2023-05-01"]), [X]),
    "harmonised": (dated([RAW], ["2023-05-01"]), [X]),
    "a desert before 2022": (dated([times_10000(DESERT)], ["2020-05-01"]), [DESERT]),
    "only the later dates": (dated([RAW, OFFSET, RAW], ["2021-05-01", "2022-05-01", "2021-06-01"]), [X] * 3),
    "as fractions": (dated([RAW / 1e4, OFFSET / 1e4], ["2021-05-01", "2022-05-01"]), [X] * 2),
    "without names or dates": (np.stack([OFFSET, RAW]), [X] * 2),
    "reprocessed": (dated([OFFSET], ["2019-05-01"], **{"s2:processing_baseline": ["05.00"]}), [X]),
    "taken off by the catalogue": (
        dated(
            [times_10000(DESERT)],
            ["2023-05-01"],
            **{"s2:processing_baseline": ["05.09"], "earthsearch:boa_offset_applied": [True]},
        ),
        [DESERT],
    ),
    "a cloudy date among harmonised ones": (
        dated([RAW, RAW // 4 + 6000], ["2023-05-01", "2023-06-01"]),
        [X, (RAW // 4 + 6000) / 1e4],
    ),
    "more dates than the probe sees": (
        dated(
            [np.tile(OFFSET if month > 24 else RAW, (3, 1, 1)) for month in range(40)],
            np.datetime64("2020-01") + np.arange(40),
        ),
        [np.tile(X, (3, 1, 1))] * 40,
    ),
}


@pytest.mark.parametrize("name", OFFSETS)
def test_sentinel_2s_offset_is_taken_off_where_it_is_proved(name):
    stored, truth = OFFSETS[name]
    assert_reads_as(read_back(stored), np.stack(truth))


def test_known_spectra_outrank_the_date_and_the_user_both():
    desert = dated([times_10000(DESERT)], ["2023-05-01"])
    for settings in ({"endmembers": S2_SPECTRA / 2 + 0.15}, {"offset": 0}):
        np.testing.assert_allclose(read_run([desert], **settings)[0], [DESERT], atol=1e-4)


def test_a_stated_offset_that_was_taken_off_before_is_left_out():
    found = read_back(write_envi("c.img", RAW, data_gain_values=[1e-4] * 10, data_offset_values=[-0.1] * 10))
    assert_reads_as(found, X)
    assert "applied twice" in found.warnings


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_verdict_says_what_it_rests_on():
    assert "rests on a scale of 10,000" in unmix(RAW, endmembers=S2_SPECTRA, linear=True).verdict
    poor = unmix(
        RAW, endmembers=[S2_SPECTRA[0], WATER], linear=True, mask=np.arange(18) < np.full((12, 1), 9)
    ).warnings[-1]
    places = [poor.index(words) for words in ("× 10,000", "paired in order", "mask keeps 50.0%", "material is missing")]
    assert places == sorted(places)
