"""Which images are laid side by side, and which are visits to one place."""

from datetime import datetime

import pytest
from pyproj import CRS

from torch_mlm._export.mosaics import Footprint, arrange, moment_of


def image(name, column=0, row=0, date=None, pixel=30, crs="EPSG:32633"):
    """300 m square, with its corner so many pixels of 30 m from a fixed one."""
    transform = (400_000 + 30 * column, pixel, 0, 5_800_000 - 30 * row, 0, -pixel)
    return Footprint(name, 300 // pixel, 300 // pixel, crs, transform, moment_of(date))


def grouping(*images):
    return {mosaic.label: "".join(tile.name for tile in mosaic.tiles) for mosaic in arrange(list(images))}


def test_tiles_lie_on_the_finest_grid_that_holds_them():
    (mosaic,) = arrange([image("a"), image("b", column=-10, row=4, pixel=10, crs=CRS(32633).to_wkt())])
    assert (mosaic.rows, mosaic.columns) == (42, 60)
    assert mosaic.transform == pytest.approx((399_700, 10, 0, 5_800_000, 0, -10))
    assert [(tile.top, tile.left, tile.height, tile.width) for tile in mosaic.tiles] == [
        (0, 30, 30, 30),
        (12, 0, 30, 30),
    ]


def test_neighbours_that_overlap_a_little_are_one_mosaic_whatever_their_dates():
    assert grouping(image("a", date="2024-05-01"), image("b", column=6, date="2024-06-01")) == {"": "ab"}


def test_ground_that_was_seen_again_gives_a_mosaic_to_each_day_in_order():
    june = [image("a", date="2024-06-01T10:00:00Z"), image("b", column=10, date="2024-06-01T10:00:20Z")]
    found = grouping(*june, image("c", column=4, date="2024-05-01"))
    assert list(found.items()) == [("2024-05-01", "c"), ("2024-06-01", "ab")]


@pytest.mark.parametrize("dates", [(None, "2024-05-01"), ("2024-05-01T09:00", "2024-05-01T15:00")])
def test_visits_that_days_do_not_tell_apart_go_by_their_names(dates):
    assert grouping(image("a", date=dates[0]), image("b", date=dates[1])) == {"a": "a", "b": "b"}


def test_other_projections_and_flipped_or_unplaced_images_keep_to_themselves():
    south_up = image("d")._replace(transform=(400_000, 30, 0, 5_799_700, 0, 30))
    images = [image("a"), image("b", column=10), image("c", crs="EPSG:32634"), south_up]
    found = grouping(*images, Footprint("e", 10, 10), Footprint("f", 10, 10))
    assert found == {"grid 1": "ab", "c": "c", "d": "d", "e": "e", "f": "f"}


def test_dated_images_of_one_size_are_a_series_without_a_map():
    mosaics = arrange([Footprint(name, 4, 5, moment=datetime(2024, month, 1)) for name, month in (("a", 7), ("b", 3))])
    assert [(mosaic.label, mosaic.grid) for mosaic in mosaics] == [("2024-03-01", 0), ("2024-07-01", 0)]


def test_a_time_zone_is_honoured():
    assert moment_of("2024-05-01T01:00:00+02:00") == datetime(2024, 4, 30, 23)
