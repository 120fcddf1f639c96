"""Stacks of dates, products of several satellites, and cubes that dask holds."""

import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array
import numpy as np
import pytest
import rasterio
import xarray as xr
from readback import S2_BANDS, S2_SPECTRA, s2_scene, times_10000
from support import GRID, WAVELENGTHS, write_library, write_tiff

from torch_mlm import Unmixer, load, make_scene, summarize, unmix, unmix_many
from torch_mlm._cli import main
from torch_mlm._io.cubes import open_cube
from torch_mlm._io.dates import split_folder
from torch_mlm._io.libraries.load import load_library
from torch_mlm._io.reading import Choices

DAYS = ["2024-01-10", "2024-03-01", "2024-07-01"]


def on_map(values):
    _, rows, columns, _ = values.shape
    coordinates = {
        "time": np.array(DAYS, "datetime64[ns]"),
        "y": GRID.f - 15 - 30 * np.arange(rows),
        "x": GRID.c + 15 + 30 * np.arange(columns),
        "spatial_ref": ((), 0, {"crs_wkt": rasterio.CRS.from_epsg(32633).to_wkt()}),
    }
    return xr.DataArray(values, coordinates, ("time", "y", "x", "band"), attrs={"grid_mapping": "spatial_ref"})


@pytest.fixture
def stack(scene):
    values = scene.cube.reshape(3, 8, 31, 40).copy()
    values[1] = np.nan  # A cloudy day.
    return on_map(values)


def test_each_date_gets_a_georeferenced_map_and_a_row_of_the_summary(scene, stack):
    result = unmix(stack, endmembers=scene.endmembers, out="out")
    load("out").save("again")
    for step, day in enumerate(DAYS):
        with rasterio.open(f"again/{day}/abundances.tif") as file:
            np.testing.assert_allclose(file.read().transpose(1, 2, 0), result.abundances[step], atol=1e-7)
            assert file.transform == GRID and file.crs == "EPSG:32633"
    summarize("out").save("summary.csv")
    assert all(day in Path("summary.csv").read_text() for day in DAYS)


def test_a_stack_is_written_to_zarr_with_its_times(scene, stack):
    pytest.importorskip("zarr", minversion="3")
    result = unmix(stack, endmembers=scene.endmembers, out="out", format="zarr")
    maps = xr.open_zarr("out/maps.zarr", chunks=None).abundances.transpose(..., "endmember")
    np.testing.assert_allclose(maps, result.abundances, atol=1e-7)
    assert (maps.time == stack.time).all() and (maps.x == stack.x).all()


def test_a_large_stacks_report_keeps_the_same_pixels_of_each_date(scene, stack, monkeypatch):
    monkeypatch.setattr("torch_mlm._run.preview._MOST_VALUES", 3000)
    stack = stack[:, :7]
    unmix(stack, endmembers=scene.endmembers, out="out", memory="1MB")
    step = load("out").record["inferred"]["preview_steps"][0]
    assert 7 % step and np.nanmax(np.abs(np.load("out/residual.npy"))) < 0.03
    np.testing.assert_allclose(np.load("out/preview.npy"), np.concatenate(stack.values[:, ::step, ::step]), atol=1e-3)


def test_each_satellite_sees_the_library_through_its_own_bands(data):
    folder = data.parent / "products" / "s2a_with_s2b"
    nm = np.arange(400.0, 2400)
    library = write_library("l.csv", [0.05 + 0.5 / (1 + np.exp((730 - nm) / 15)), nm / 5000], ["leaf", "soil"], nm)
    assert main(["unmix", str(folder), "--endmembers", library, "--no-adapt", "--out", "out"]) == 0
    results = [load(Path("out", name)) for name in json.loads(Path("out/run.json").read_text())["results"]]
    for result, product in zip(results, split_folder(folder), strict=True):
        own = load_library(library, open_cube(product, Choices())).values
        np.testing.assert_allclose(result.endmembers, own, atol=1e-6)
    assert np.abs(results[0].endmembers - results[1].endmembers).max() > 0.002


def test_regions_may_lie_in_any_tile(scene):
    tiles = [
        write_tiff(f"{k}.tif", scene.cube[8 * k :][:8], transform=GRID * GRID.translation(0, 8 * k)) for k in (0, 1)
    ]
    x, y = GRID * (np.array([0.5, 3.5]), np.array([1.5, 12.5]))
    Path("r.csv").write_text(f"name,x,y\nnorth,{x[0]},{y[0]}\nsouth,{x[1]},{y[1]}\n")
    first, _ = unmix_many(tiles, regions="r.csv")
    np.testing.assert_allclose(first.unmixer.endmembers, scene.cube[[1, 12], [0, 3]].clip(min=0))


def test_a_full_disk_is_named(scene, monkeypatch):
    def fall_short(*_, **__):
        raise OSError("1000 requested and 12 written")

    result = unmix(scene.cube, endmembers=scene.endmembers)
    monkeypatch.setattr(np, "save", fall_short)
    with pytest.raises(OSError, match="12 written"):
        result.save("out")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    for work in (lambda: result.save("out"), lambda: unmix(scene.cube, endmembers=scene.endmembers, out="run")):
        with pytest.raises(OSError, match="The disk that holds .* is full"):
            work()


def refuse_to_compute(*_, **__):
    raise AssertionError("It was computed.")


@pytest.mark.parametrize("kind", ["DataArray", "Dataset", "bands first", "dask"])
def test_transform_is_lazy_and_scales_all_chunks_alike(scene, stack, kind):
    stack[2, :4] *= 0.01  # A chunk so dark that it alone would pass for percent.
    stored = (stack * 10_000).fillna(0).clip(0).astype("u2").chunk(time=1, y=4, band=7).assign_attrs(stack.attrs)
    lazy = {
        "DataArray": stored,
        "Dataset": stored.assign_coords(band=[f"Band_{nm:.0f}" for nm in WAVELENGTHS]).to_dataset("band"),
        "bands first": stored.transpose("time", "band", "y", "x"),
        "dask": stored.data,
    }[kind]
    unmixer = Unmixer(endmembers=scene.endmembers).fit(scene.cube)
    with dask.config.set(scheduler=refuse_to_compute):
        abundances = unmixer.transform(lazy)
    expected = unmixer.transform(stored.compute())
    np.testing.assert_allclose(abundances, expected, atol=1e-6)
    if kind != "dask":
        xr.testing.assert_identical(abundances.coords.to_dataset(), expected.coords.to_dataset())


def test_a_lazy_cube_is_read_as_the_same_in_memory_is(scene):
    """Most of its dates are empty, and its mask and its references differ from chunk to chunk."""
    rng = np.random.default_rng(0)
    white, dark = rng.uniform(2000, 3000, (8, 31, 40)), rng.uniform(50, 90, (5, 31, 40))
    counts = np.full((12, 8, 31, 40), np.nan)
    counts[[3, 10]] = scene.cube.reshape(3, 8, 31, 40)[:2] * (white - dark.mean(0)) + dark.mean(0)
    lazy = xr.DataArray(counts, dims=("time", "y", "x", "band")).transpose("y", "x", "time", "band").chunk(time=1, x=16)
    clear = xr.DataArray(rng.random((12, 8, 31)) > 0.2, dims=("time", "y", "x"))
    unmixer = Unmixer(endmembers=scene.endmembers, linear=True).fit(lazy / 3000)
    found = unmixer.transform(lazy, mask=clear.chunk(time=1), white=white, dark=dark).compute()
    expected = np.full((12, 8, 31, 3), np.nan)
    expected[[3, 10]] = unmixer.transform(scene.cube).reshape(3, 8, 31, 3)[:2]
    np.testing.assert_allclose(found, np.where(clear.values[..., None], expected, np.nan), atol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_lazy_stack_of_stackstacs_loses_its_offset_by_the_date_and_keeps_its_projection():
    stored = np.stack([times_10000(s2_scene(), offset) for offset in (0, 0, 1000)])
    stack = on_map(stored).drop_vars("spatial_ref").assign_coords(band=S2_BANDS, epsg=32633).drop_attrs()
    found = Unmixer(endmembers=S2_SPECTRA, linear=True).fit(s2_scene()).transform(stack.chunk(time=1, y=5))
    np.testing.assert_allclose(found[2], found[0], atol=1e-5)
    assert rasterio.CRS.from_wkt(found.spatial_ref.attrs["spatial_ref"]).to_epsg() == 32633


def test_regions_on_a_stack_are_placed_by_the_map(stack):
    x, y = GRID @ (np.array([0.5, 3.5]), np.array([1.5, 6.5]))
    Path("r.csv").write_text(f"name,x,y\nnorth,{x[0]},{y[0]}\nsouth,{x[1]},{y[1]}\n")
    unmixer = Unmixer(regions="r.csv", linear=True).fit(stack)
    np.testing.assert_allclose(unmixer.endmembers, np.nanmean(stack.values[:, [1, 6], [0, 3]], 0).clip(min=0))


@pytest.mark.skipif(sys.platform != "linux", reason="The peak is read from /proc.")
def test_a_stack_larger_than_the_workers_memory(tmp_path):
    from distributed import Client

    scene = make_scene(3, (4, 500), bands=200, max_probability=0.5)
    tile = scene.cube.astype("f4")

    def chunk(block_id=None):
        (tmp_path / f"computed {block_id}").touch()
        return np.tile(tile, (1, 10, 1, 1))

    chunks = ((1,) * 3, (40,) * 36, (500,), (200,))
    stack = on_map(dask.array.map_blocks(chunk, chunks=chunks, meta=np.empty((0,) * 4, "f4")))
    assert stack.nbytes > 1.7 * 10**9
    with Client(n_workers=2, threads_per_worker=1, memory_limit=0, dashboard_address=None, host="127.0.0.1") as client:
        unmixer = Unmixer(endmembers=scene.endmembers, linear=True).fit(stack)
        assert len(list(tmp_path.glob("computed*"))) <= 12
        lazy = unmixer.transform(stack)

        def peaks():
            def peak():
                # getrusage would start from the peak of the process that started the worker.
                with open("/proc/self/status") as status:
                    return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))

            return np.array([size for _, size in sorted(client.run(peak).items())])

        # What a worker needs for its imports differs between builds of torch, so only its growth counts.
        client.run(lambda: __import__("torch_mlm._run.lazy") and None)
        idle = peaks()
        means = lazy.mean(["y", "x"]).compute()
        assert (peaks() - idle).max() < stack.nbytes / 4
        persisted = unmixer.transform(stack[:1, :80].persist()).mean(["y", "x"]).compute()
    np.testing.assert_allclose(persisted, means[:1], atol=1e-6)
    np.testing.assert_allclose(means, [unmixer.transform(tile).mean((0, 1))] * 3, atol=1e-3)
