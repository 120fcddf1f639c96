"""The benchmarks of large scenes, which benchmark.py runs. They need 2 GB in the temporary folder."""

import os
import socket
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from measure import fresh_processes, growth, ms, race, seconds
from public_data import synthetic, usgs
from tables import table

from torch_mlm import make_scene, unmix
from torch_mlm._common.ranks import Ranks
from torch_mlm._run.inputs import Inputs
from torch_mlm._run.settings import Settings

COLUMNS, BANDS = 1000, 224


def write_cube(folder, size, interleave="bil", dtype="f4"):
    """An ENVI file of about `size` bytes, with 20 bad bands. Its rows come from 50 of the paper's scene, shuffled."""
    rows, path = round(size / COLUMNS / BANDS / np.dtype(dtype).itemsize), Path(folder, "cube.img")
    scale, rng = 10_000 if dtype == "i2" else 1, np.random.default_rng(0)
    pool = (make_scene(endmembers=synthetic().endmembers, shape=(50, COLUMNS)).cube * scale).astype(dtype)
    picked = rng.integers(len(pool), size=rows)
    with open(path, "wb") as file:
        if interleave == "bsq":
            file.writelines(pool[picked, :, band].tobytes() for band in range(BANDS))
        else:
            file.writelines((pool[row].T if interleave == "bil" else pool[row]).tobytes() for row in picked)
        os.fsync(file.fileno())
    good = ", ".join(str(int(not 100 <= band < 120)) for band in range(BANDS))
    path.with_suffix(".hdr").write_text(
        f"ENVI\nsamples = {COLUMNS}\nlines = {rows}\nbands = {BANDS}\ndata type = {2 if dtype == 'i2' else 4}\n"
        f"interleave = {interleave}\nbyte order = 0\nreflectance scale factor = {scale}\n"
        f"data ignore value = -9999\nbbl = {{{good}}}\n"
    )
    return path


def reading(options):
    import rasterio

    def ours(path):
        with Inputs([path], Settings(), Ranks(False), many=False) as inputs:
            item = inputs.first
            for rows in item.tiles(range(item.rows), inputs.tile_pixels()):
                item.read(rows)

    def bare(path):
        with rasterio.open(path) as file:
            file.read()

    def row(interleave, dtype):
        with tempfile.TemporaryDirectory() as folder:
            path = write_cube(folder, 5e8, interleave, dtype)
            theirs, own = race(lambda: bare(path), lambda: ours(path), rounds=3)
        return f"{interleave.upper()}, {np.dtype(dtype).name}", ms(theirs), ms(own), f"{own / theirs:.2f}×"

    rows = (row(interleave, dtype) for interleave in ("bsq", "bil", "bip") for dtype in ("f4", "i2"))
    table("Reading a 500 MB ENVI cube", ["file", "rasterio's bare read", "read, masked and scaled", "ratio"], rows)
    with tempfile.TemporaryDirectory() as folder:
        write_product(folder, 3000)
        theirs, own = race(lambda: [bare(path) for path in Path(folder).iterdir()], lambda: ours(folder), rounds=3)
    print(f"| a Landsat product, 3,000 × 3,000 | {ms(theirs)} | {ms(own)} | {own / theirs:.2f}× |")


def _streamed(path, settings):
    """The first run pays for all that is loaded on first use, and gives the memory. The second gives the time."""
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        memory = growth(lambda: unmix(path, **settings, out=Path(folder, "first")))
        return seconds(lambda: unmix(path, **settings, out=Path(folder, "second"))), memory


def streaming(options):
    spectra = {"endmembers": synthetic().endmembers}
    runs = {
        "known spectra": spectra,
        "blind": {"n_endmembers": 4},
        "`bcd`, 3 sweeps": {"n_endmembers": 4, "method": "bcd", "max_steps": 3},
        "blind, with smoothness and uncertainty": {"n_endmembers": 4, "smoothness": "auto", "uncertainty": True},
    }
    found = {}
    for size in (1e8, 1e9):
        with tempfile.TemporaryDirectory() as folder:
            path = write_cube(folder, size)
            found[size] = {name: fresh_processes(_streamed, (path, settings))[0] for name, settings in runs.items()}
    rows = (
        [name, ms(small), ms(large), f"{large / small:.1f}×", f"{memory / 1e6:.0f} MB"]
        for name, (small, _), (large, memory) in zip(runs, found[1e8].values(), found[1e9].values(), strict=True)
    )
    table("Streaming, from file to finished folder", ["run", "0.1 GB", "1 GB", "ratio", "memory at 1 GB"], rows)


def write_product(folder, side=5000):
    """A Landsat product of 7 tiled and compressed bands. Returns its spectra."""
    import rasterio

    scene, rng = make_scene(3, (50, side), bands=7, max_probability=0.3), np.random.default_rng(0)
    stored, rows = ((scene.cube + 0.2) / 2.75e-5).astype("u2"), rng.integers(50, size=side)
    profile = {"crs": "EPSG:32633", "transform": rasterio.Affine.scale(30, -30), "tiled": True, "compress": "deflate"}
    for name, band in [*((f"SR_B{j + 1}", stored[..., j]) for j in range(7)), ("QA_PIXEL", 0 * stored[..., 0])]:
        with rasterio.open(
            Path(folder, f"LC08_L2SP_{name}.TIF"), "w", "GTiff", side, side, 1, dtype="uint16", **profile
        ) as file:
            file.write(band[rows], 1)
    return scene.endmembers


def budget(options):
    def rows():
        with tempfile.TemporaryDirectory() as folder:
            path, library = Path(folder, "cube.npy"), usgs()
            many = np.random.default_rng(0).dirichlet(np.full(498, 0.004), 10_000) @ library
            runs = {
                "blind, 16 endmembers, 2,000 bands, 16,900 pixels": (
                    lambda: make_scene(16, (130, 130), bands=2000),
                    {"n_endmembers": 16},
                ),
                "blind, 16 endmembers, 40,000 pixels": (
                    lambda: synthetic(n_endmembers=16, shape=(200, 200)),
                    {"n_endmembers": 16},
                ),
                "498 spectra, 40,000 pixels": (lambda: synthetic(shape=(200, 200)), {"endmembers": library}),
                "10,000 spectra, 900 pixels": (lambda: synthetic(shape=(30, 30)), {"endmembers": many}),
            }
            for name, (make, settings) in runs.items():
                np.save(path, make().cube.astype("f4"))
                yield name, *fresh_processes(_once, (path, settings))[0]
            yield (
                "a Landsat product, 5,000 × 5,000 pixels",
                *fresh_processes(_once, (folder, {"endmembers": write_product(folder)}))[0],
            )

    table("The default budget of 500 MB", ["run", "time", "memory"], rows())


def _once(path, settings):
    warnings.simplefilter("ignore")
    times = []
    with tempfile.TemporaryDirectory() as folder:
        memory = growth(lambda: times.append(seconds(lambda: unmix(path, **settings, out=Path(folder, "out")))))
    return ms(times[0]), f"{memory / 1e6:.0f} MB"


def _sweep_time(path, rank, size, port):
    """The seconds per sweep of one single-threaded rank, from the best runs of two lengths."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if size > 1:
        dist.init_process_group("gloo", f"tcp://127.0.0.1:{port}", rank=rank, world_size=size)

    def run(name, steps):
        out = path.with_name(f"{port}-{name}")
        return seconds(lambda: unmix(path, 4, method="bcd", max_steps=steps, tol=0, memory="4GB", out=out))

    run("first", 1)
    short, long = (min(run(f"{steps}-{turn}", steps) for turn in range(2)) for steps in (5, 105))
    return (long - short) / 100


def ranks(options):
    def timed(path, size):
        with socket.socket() as listener:
            listener.bind(("127.0.0.1", 0))
            port = listener.getsockname()[1]
        return fresh_processes(_sweep_time, *((path, rank, size, port) for rank in range(size)))[0]

    with tempfile.TemporaryDirectory() as folder:
        path = write_cube(folder, 4e8)
        one, two = np.transpose([(timed(path, 1), timed(path, 2)) for _ in range(5)])
    row = (
        ms(np.median(one)),
        ms(np.median(two)),
        "{:.2f}× ({:.2f} to {:.2f})".format(*np.quantile(one / two, [0.5, 0, 1])),
    )
    header = ["one rank", "two ranks", "speed-up: median (range) of 5"]
    table("One `bcd` sweep of a 400 MB cube, one thread to a rank", header, [row])
