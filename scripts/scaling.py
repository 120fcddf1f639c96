"""The benchmark of large scenes, which benchmark.py runs. It needs twice `--gigabytes` in the temporary folder."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import rasterio
from hard_scenes import resembling
from measure import fresh_processes, growth, seconds
from public_data import synthetic, usgs
from tables import table

from torch_mlm import make_scene, unmix

COLUMNS, BANDS = 1000, 224


def write_cube(folder, size):
    """An ENVI file of about `size` bytes. Its rows come from 50 of the paper's scene, shuffled."""
    rows, path = round(size / COLUMNS / BANDS / 4), Path(folder, "cube.img")
    pool = make_scene(endmembers=synthetic().endmembers, shape=(50, COLUMNS)).cube.astype("f4")
    with open(path, "wb") as file:
        file.writelines(pool[row].T.tobytes() for row in np.random.default_rng(0).integers(len(pool), size=rows))
    path.with_suffix(".hdr").write_text(
        f"ENVI\nsamples = {COLUMNS}\nlines = {rows}\nbands = {BANDS}\ndata type = 4\ninterleave = bil\nbyte order = 0\n"
    )
    return path, rows * COLUMNS


def write_product(folder, side):
    """A Landsat product of 7 tiled and compressed bands. Returns its spectra."""
    scene, rng = make_scene(3, (50, side), bands=7, max_probability=0.3), np.random.default_rng(0)
    stored, rows = ((scene.cube + 0.2) / 2.75e-5).astype("u2"), rng.integers(50, size=side)
    profile = {"crs": "EPSG:32633", "transform": rasterio.Affine.scale(30, -30), "tiled": True, "compress": "deflate"}
    for name, band in [*((f"SR_B{j + 1}", stored[..., j]) for j in range(7)), ("QA_PIXEL", 0 * stored[..., 0])]:
        with rasterio.open(
            Path(folder, f"LC08_L2SP_{name}.TIF"), "w", "GTiff", side, side, 1, dtype="uint16", **profile
        ) as file:
            file.write(band[rows], 1)
    return scene.endmembers


def _run(path, settings):
    """The seconds from the file to the finished folder, and the peak of the memory above the imports."""
    warnings.simplefilter("ignore")
    times = []
    with tempfile.TemporaryDirectory() as folder:
        memory = growth(lambda: times.append(seconds(lambda: unmix(path, **settings, out=Path(folder, "out")))))
    return times[0], memory


def large(options):
    """Each run has a fresh process, as a user's would."""
    subprocess.run([sys.executable, "-m", "torch_mlm", "compile"], check=True, capture_output=True)
    E, size = synthetic().endmembers, options.gigabytes * 1e9
    runs = {
        "4 known spectra, the multilinear model": {"endmembers": E, "model": "multilinear"},
        "the default, where no model holds": {"endmembers": resembling(E)},
        "blind": {"n_endmembers": 4},
        "blind, with smoothness and uncertainty": {"n_endmembers": 4, "smoothness": "auto", "uncertainty": True},
    }
    found = {}

    def row(name, path, pixels, settings):
        ((wait, memory),) = fresh_processes(_run, (path, settings))
        rate = found.setdefault("rate", wait / pixels)
        return name, f"{pixels:,}", f"{wait:.1f} s", f"{wait / pixels / rate:.1f}×", f"{memory / 1e6:.0f} MB"

    def rows():
        with tempfile.TemporaryDirectory() as folder:
            cube = write_cube(folder, size)
            for name, settings in runs.items():
                yield row(name, *cube, settings)
            yield row("blind, on a fifth of the file", *write_cube(folder, size / 5), runs["blind"])
            yield row(
                "498 known spectra", *write_cube(folder, size / 25), {"endmembers": usgs(), "model": "multilinear"}
            )
        with tempfile.TemporaryDirectory() as folder:
            side = round((size / 125) ** 0.5)
            yield row(
                "a Landsat product, 3 known spectra", folder, side**2, {"endmembers": write_product(folder, side)}
            )

    header = ["run", "pixels", "wait", "a pixel's time, over the first row's", "peak memory"]
    table(f"From an ENVI file of {options.gigabytes:g} GB and {BANDS} bands to the finished folder", header, rows())
