"""Which images are laid side by side, and which are visits to one place."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
import rasterio
from maps import LIBRARY, SPECTRA, fractions, inferred, mapped, plots_at, shifted
from pyproj import CRS
from support import write_tiff

from torch_mlm import load, summarize, unmix, unmix_many, validate
from torch_mlm._export.layouts import layouts_of
from torch_mlm._io.cube import Georeference
from torch_mlm._io.places import Grid
from torch_mlm._io.places.mosaics import mosaics_of


def image(name, column=0, row=0, date=None, pixel=30, crs="EPSG:32633"):
    """300 m square, with its corner so many pixels of 30 m from a fixed one."""
    transform = (400_000 + 30 * column, pixel, 0, 5_800_000 - 30 * row, 0, -pixel)
    return Grid(Georeference(crs, transform), 300 // pixel, 300 // pixel, name, date)


def grouping(*images):
    return {
        layout.label: "".join(sorted(tile.name for tile in layout.tiles)) for layout in layouts_of(mosaics_of(images))
    }


def test_tiles_lie_on_the_finest_grid_that_holds_them():
    (layout,) = layouts_of(mosaics_of([image("a"), image("b", column=-10, row=4, pixel=10, crs=CRS(32633).to_wkt())]))
    assert (layout.rows, layout.columns) == (42, 60)
    assert layout.transform == pytest.approx((399_700, 10, 0, 5_800_000, 0, -10))
    assert [(tile.top, tile.left, tile.height, tile.width) for tile in layout.tiles] == [
        (0, 30, 30, 30),
        (12, 0, 30, 30),
    ]


def test_neighbours_that_overlap_a_little_are_one_mosaic_whatever_their_dates():
    assert grouping(image("a", date="2024-05-01"), image("b", column=6, date="2024-06-01")) == {"": "ab"}


def test_ground_that_was_seen_again_gives_a_mosaic_to_each_day_in_order():
    june = [image("a", date="2024-06-01T10:00:00Z"), image("b", column=10, date="2024-06-01T12:00:20+02:00")]
    found = grouping(*june, image("c", column=4, date="2024-05-01"))
    assert list(found.items()) == [("2024-05-01", "c"), ("2024-06-01", "ab")]


def test_a_day_is_the_suns_at_that_place():
    times = {"a": "2024-05-01T23:59:50", "b": "2024-05-02T00:00:14", "c": "2024-05-17T23:59:55"}
    images = [image(name, row=2 * (name == "b"), date=time, crs="EPSG:32755") for name, time in times.items()]
    assert grouping(*images) == {"2024-05-02": "ab", "2024-05-18": "c"}


def test_visits_that_days_do_not_tell_apart():
    assert grouping(image("a"), image("b")) == {"a": "a", "b": "b"}
    assert grouping(image("a"), image("b", date="2024-05-01")) == {"undated": "a", "2024-05-01": "b"}
    morning, afternoon = "2024-05-01T09:00", "2024-05-01T15:00"
    flights = [image("a", date=morning), image("b", 10, date=morning), image("c", date=afternoon)]
    assert grouping(*flights) == {morning: "ab", afternoon: "c"}


@pytest.mark.parametrize("dates", [(None, None), ("2024-05-01", "2024-05-01"), ("2024-05-01", "2024-06-01")])
def test_a_copy_of_a_tile_leaves_its_mosaic_whole(dates):
    assert grouping(image("a", date=dates[0]), image("b", 10, date=dates[1]), image("c", date=dates[0])) == {"": "abc"}


def test_other_projections_and_flipped_or_unplaced_images_keep_to_themselves():
    south_up = Grid(Georeference("EPSG:32633", (400_000, 30, 0, 5_799_100, 0, 30)), 10, 10, "d")
    images = [image("a"), image("b", column=10), image("c", crs="EPSG:32634"), south_up]
    found = grouping(*images, Grid(Georeference(), 10, 10, "e"), Grid(Georeference(), 10, 10, "f"))
    assert found == {"grid 1": "ab", "c": "c", "d": "d", "e": "e", "f": "f"}


def test_dated_images_of_one_size_are_a_series_without_a_map():
    layouts = layouts_of(
        mosaics_of([Grid(Georeference(), 4, 5, name, f"2024-0{month}-01") for name, month in ("a7", "b3")])
    )
    assert [(layout.label, layout.raster) for layout in layouts] == [("2024-03-01", 0), ("2024-07-01", 0)]


def test_the_mosaic_and_the_summary_count_the_same_tile_in_any_order():
    covers = [fractions(8, 8, seed) for seed in range(3)]
    covers[0][2:4, 5:] = np.nan
    places = [shifted(), shifted(3), shifted(2, 4)]
    tiles = [write_tiff(f"{k}.tif", covers[k] @ SPECTRA, transform=places[k]) for k in range(3)]
    shares = []
    for number, order in enumerate(list(permutations(tiles))[::5]):
        unmix_many(order, endmembers=LIBRARY, linear=True, out=f"out{number}")
        with rasterio.open(f"out{number}/abundances.vrt") as mosaic:
            shares += [np.nanmean(mosaic.read(1)), summarize(f"out{number}")["grass"]["fraction"]]
    assert shares == pytest.approx([shares[0]] * 4, abs=1e-6)


def test_a_copy_is_named_and_counted_once():
    cover = fractions()
    tiles = [
        write_tiff(f"{name}.tif", cover @ SPECTRA, transform=shifted(16 * (name == "b"))) for name in ("a", "b", "copy")
    ]
    with pytest.warns(UserWarning, match="copy lies under a"):
        unmix_many(tiles, endmembers=LIBRARY, linear=True, out="out")
    with pytest.warns(UserWarning, match="copy lies under a"):
        assert summarize("out").mapped == 2 * 192 * 900


def test_plots_need_no_date_where_tiles_of_one_overpass_overlap():
    cover = fractions()
    west = inferred(mapped(cover[:, :10], "west"), date="2024-05-01T10:00:00")
    east = inferred(mapped(cover[:, 6:], "east", shifted(6)), date="2024-05-01T10:00:24")
    assert validate([west, east], plots_at(np.arange(16), cover))["grass"]["rmse"] < 1e-5


def test_numbered_spectra_are_added_up_only_if_they_are_the_same():
    cubes = [write_tiff(f"{k}.tif", fractions(seed=k) @ SPECTRA, transform=shifted(16 * k)) for k in range(2)]
    west, east = (unmix(cube, endmembers=SPECTRA, linear=True, out=cube[0]) for cube in cubes)
    assert summarize([west, load("1")]).mapped == 2 * 192 * 900
    shuffled = unmix(cubes[1], endmembers=SPECTRA[::-1], linear=True)
    found_elsewhere = replace(east, endmembers=1.2 * SPECTRA, kind="pure")
    for other in (shuffled, found_elsewhere):
        with pytest.raises(ValueError, match="'endmember 1' stand for other spectra"):
            summarize([west, other])
