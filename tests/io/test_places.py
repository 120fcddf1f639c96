"""From shapes and rasters to pixels and weights."""

from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely
from maps import on_map, shifted, write_shapes
from pyproj import Geod
from rasterio import Affine
from support import GRID, write_envi, write_tiff

from torch_mlm._io.cube import Georeference
from torch_mlm._io.places import Grid, lay, read_places
from torch_mlm._io.places.grid import pixel_areas
from torch_mlm._io.places.sources import names_of


def grid(transform=GRID, rows=12, columns=16, crs="EPSG:32633", **place):
    return Grid(Georeference(crs, transform.to_gdal(), **place), rows, columns)


def weights(places, image=0, rows=None):
    """(places, rows, columns)."""
    cover, own = places.cover(image, rows), places.grids[image]
    found = np.zeros((places.count, own.size))
    np.add.at(found, (cover.place, cover.pixel), cover.weight)
    return found.reshape(-1, own.rows, own.columns)


@pytest.mark.parametrize(("name", "crs"), [("z.gpkg", 32633), ("z.geojson", 4326), ("z.shp", 3857)])
def test_a_polygon_has_its_exact_share_of_each_pixel(name, crs):
    ring = shapely.Point(7.3, 5.1).buffer(4.4).difference(shapely.Point(7, 5).buffer(1.7))
    shapes = [ring, shapely.box(2.2, 3.2, 2.4, 3.7), shapely.box(-3, 9.5, 2, 20)]
    places = read_places(write_shapes(name, shapes, crs, id=[1, 2, 3]), [grid()], "zone")
    down, across = np.indices((12, 16))
    cells = shapely.box(across, down, across + 1, down + 1)
    expected = [shapely.area(shapely.intersection(shape, cells)) for shape in shapes]
    np.testing.assert_allclose(weights(places), expected, atol=1e-3)
    by_strips = weights(places, rows=range(5)) + weights(places, rows=range(5, 12))
    np.testing.assert_allclose(by_strips, weights(places), atol=1e-9)


def test_an_outline_that_crosses_itself_keeps_both_loops():
    bow = shapely.Polygon([(0, 0), (4, 4), (4, 0), (0, 4)])
    assert weights(read_places(write_shapes("z.gpkg", [bow], id=[1]), [grid()], "zone")).sum() == pytest.approx(8)


def test_a_long_edge_follows_its_parallel():
    Path("z.csv").write_text('id,wkt\n1,"POLYGON ((12 40, 18 40, 18 52.3, 12 52.3, 12 40))"\n')
    own = grid(shifted(size=100), 20, 60)
    found = weights(read_places("z.csv", [own], "zone", "EPSG:4326")).ravel()
    _, latitude = own.to_map(*own.centres(np.arange(own.size)), "EPSG:4326")
    assert 0.3 < found.mean() < 0.99 and ((found > 0.5) == (latitude < 52.3)).mean() > 0.995


def test_layers_are_read_together_or_by_name():
    write_shapes("p.gpkg", [shapely.Point(1.5, 2.5)], 4326, "first", name=["a"])
    write_shapes("p.gpkg", [shapely.Point(3.5, 4.5)], 3857, "second", name=["b"])
    assert read_places("p.gpkg", [grid()], "region").cover(0).pixel.tolist() == [2 * 16 + 1, 4 * 16 + 3]
    assert names_of(read_places("p.gpkg#second", [grid()], "region"), None, "region", "") == ["b"]
    with pytest.raises(ValueError, match="first, second"):
        read_places("p.gpkg#third", [grid()], "region")


VALUES = np.arange(1, 12 * 16 + 1).reshape(12, 16)


def test_lay_follows_the_map():
    laid, reached = lay(VALUES, grid(shifted(6, -2)), grid())
    assert (laid[:10, 6:] == VALUES[2:, :10]).all() and reached.sum() == 100 and not laid[~reached].any()
    south_up = Affine(30, 0, GRID.c, 0, 30, GRID.f - 12 * 30)
    assert (lay(VALUES, grid(south_up), grid())[0] == VALUES[::-1]).all()
    coarse = VALUES[:6, :8]
    assert (lay(coarse, grid(shifted(size=2), 6, 8), grid())[0] == np.kron(coarse, np.ones((2, 2)))).all()
    with pytest.raises(ValueError, match="same size"):
        lay(coarse, Grid(Georeference(), 6, 8), grid())


def test_a_swath_is_placed_by_its_lookup_table():
    lookup = np.stack(np.indices((16, 12))[::-1]) + 1  # The map shows the swath transposed.
    swath = grid(lookup=lookup)
    assert (lay(VALUES.T, grid(rows=16, columns=12), swath)[0] == VALUES).all()
    places = read_places(write_shapes("z.gpkg", [shapely.box(1, 14, 2.5, 15)], id=[1]), [swath], "zone")
    np.testing.assert_allclose(weights(places)[0, :4, 14], [0, 1, 0.5, 0], atol=1e-9)


def test_control_points_place_a_curved_image():
    def curved(down, across):
        return on_map(across + 0.002 * down**2, down)

    points = [[row, column, *curved(row, column), 0] for row in (0, 4, 8, 12) for column in (0, 8, 16)]
    own = Grid(Georeference("EPSG:32633", gcps=points), 12, 16)
    np.testing.assert_allclose(own.from_map(*curved(np.array([6.5]), np.array([3.5]))), [[3.5], [6.5]], atol=0.01)


def test_a_finer_label_image_gives_shares_and_its_legend_names():
    labels = np.random.default_rng(0).integers(0, 3, (36, 48)).astype("u1")
    places = read_places(write_tiff("z.tif", labels, transform=shifted(size=1 / 3)), [grid()], "zone")
    expected = [(labels == code).reshape(12, 3, 16, 3).mean((1, 3)) for code in (1, 2)]
    np.testing.assert_allclose(weights(places), expected, atol=1e-12)
    assert names_of(places, None, "zone", "") == ["zone 1", "zone 2"]
    write_envi("z.img", labels[:12, :16, None], dtype="<u1", class_names=["Unclassified", "park", "town"], classes=3)
    assert names_of(read_places("z.img", [grid()], "zone"), None, "zone", "") == ["park", "town"]


def test_areas_are_those_on_the_ground():
    def ground(own):
        return pixel_areas(own)(np.arange(own.size))

    assert ground(grid()).tolist() == [900] * 192
    feet = grid(Affine(10, 0, 1e6, 0, -10, 2e5), crs="EPSG:2263")
    assert ground(feet) == pytest.approx(9.2903, rel=1e-4)
    degrees = grid(Affine(0.5, 0, 10, 0, -0.5, 60), crs="EPSG:4326")
    expected, _ = Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(10, 54, 18, 60).segmentize(0.01))
    assert ground(degrees).sum() == pytest.approx(expected, rel=1e-4)
    mercator = grid(Affine(30, 0, 0, 0, -30, 8_399_738), crs="EPSG:3857")  # At 60° north, lengths are doubled.
    assert ground(mercator) == pytest.approx(900 / 4, rel=0.01)
    for crs, corner in (
        ("EPSG:27572", (600_000, 2_200_000)),
        ("EPSG:22391", (500_000, 300_000)),
    ):  # In grads.
        assert ground(grid(Affine(10, 0, corner[0], 0, -10, corner[1]), crs=crs)) == pytest.approx(100, rel=0.01)
    grads = grid(Affine(0.5 / 0.9, 0, 10, 0, -0.5 / 0.9, 60 / 0.9), crs="EPSG:4807")
    assert ground(grads).sum() == pytest.approx(expected, rel=1e-3)


def covered(shapes, own, crs="EPSG:4326"):
    """The share of the image that lies in each."""
    frame = geopandas.GeoDataFrame(geometry=shapes, crs=crs)
    return weights(read_places(frame, [own], "zone")).mean((1, 2)).round(4).tolist()


def test_zones_that_are_far_or_huge_have_their_own_ground():
    far = [shapely.box(-170, -10, -160, 10), shapely.box(100, -5, 110, 5), shapely.box(-180, -90, 180, -60)]
    huge = [shapely.box(-180, -90, 180, 90), shapely.box(-30, 35, 179, 80)]
    assert covered(far + huge, grid()) == [0, 0, 0, 1, 1]
    pole = grid(Affine(1000, 0, -8000, 0, -1000, 6000), crs="EPSG:3031")
    assert covered([shapely.box(0, -90, 180, -80), shapely.box(0, 80, 180, 90)], pole) == [pytest.approx(0.5, 0.01), 0]


def test_longitudes_are_the_same_after_a_turn():
    halves = [shapely.box(170, -20, 180, 20), shapely.box(-180, -20, -170, 20), shapely.box(180, -20, 190, 20)]
    assert covered(halves, grid(Affine(0.1, 0, 179.2, 0, -0.1, 1), crs="EPSG:4326")) == [0.5] * 3
    assert covered(halves, grid(Affine(100, 0, -800, 0, -100, 0), crs="+proj=tmerc +lon_0=180")) == [0.5] * 3
    from_0_to_360 = grid(Affine(22.5, 0, 0, 0, -15, 90), crs="EPSG:4326")
    assert covered([shapely.box(-45, -90, 45, 90)], from_0_to_360) == [0.25]


def test_a_raster_of_the_globe_lies_on_any_image():
    world = grid(Affine(1, 0, -180, 0, -1, 90), 180, 360, "EPSG:4326")
    laid, reached = lay(np.indices((180, 360))[1] - 180, world, grid())
    assert reached.all() and (laid == 13).all()


@pytest.mark.parametrize("name", ["z.geojson", "z.shp", "z.gpkg"])
@pytest.mark.parametrize("crs", [32633, 3857])
@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_crs_holds_for_a_vector_file_that_states_none(name, crs):
    shape = shapely.transform(shapely.box(0, 0, 8, 6), lambda points: np.c_[on_map(*points.T, crs)])
    geopandas.GeoDataFrame(geometry=[shape]).to_file(name)
    assert weights(read_places(name, [grid()], "zone", f"EPSG:{crs}")).sum() == pytest.approx(48, rel=1e-3)


def test_a_geojson_in_degrees_stays_so_when_crs_is_meant_for_another_file():
    shape = shapely.transform(shapely.box(0, 0, 8, 6), lambda points: np.c_[on_map(*points.T, 4326)])
    Path("z.geojson").write_text(shapely.to_geojson(shape))
    assert weights(read_places("z.geojson", [grid()], "zone", "EPSG:3857")).sum() == pytest.approx(48, rel=1e-3)
