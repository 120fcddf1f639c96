"""The public data that tests and benchmarks read from ../shared/data, and the synthetic scenes built on it."""

from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.io import loadmat

from torch_mlm._common.ranks import Ranks
from torch_mlm._io.image import Input
from torch_mlm._io.reading import Reading
from torch_mlm._scenes import make_scene

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
ABSENT = "../shared/data, the folder of public scenes, is absent"

SCENES = {
    "paper": {},
    "no abundance above 0.7": {"max_abundance": 0.7},
    "30 dB": {"snr": 30},
    "20 dB": {"snr": 20},
    "linear": {"max_probability": 0},
    "8 endmembers": {"n_endmembers": 8},
    "12 Cuprite minerals": {"n_endmembers": 12, "per_pixel": 3},
    "0.5% bad pixels": {},
}


TRACED = [kind + variety for kind in ("orchard", "forest", "crop", "city") for variety in ("", "_varied")]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def traced(name, folder=DATA / "traced"):
    with np.load(Path(folder, f"{name}.npz")) as file:
        return SimpleNamespace(**file)


def as_read(path):
    """A file's reflectance as `unmix` reads it, with NaN in its bad bands and masked pixels, and its wavelengths."""
    with closing(Input(path, Reading(), {})) as item:
        item.inspect(Ranks(False))
        tile = item.read(range(item.rows))
    pixels = np.full((len(tile.valid), item.shape[-1]), np.nan, "f4")
    pixels[np.ix_(tile.valid, item.encoding.used)] = tile.X.numpy()
    return pixels.reshape(item.shape), item.wavelengths


def usgs():
    """The USGS spectra (498, 224), in order of wavelength."""
    table = loadmat(DATA / "USGS_1995_Library.mat")["datalib"]
    return table[table[:, 0].argsort(), 3:].T


def usgs_names():
    """Their wavelengths in nm, and their names."""
    file = loadmat(DATA / "USGS_1995_Library.mat")
    return 1000 * np.sort(file["datalib"][:, 0]), ["".join(map(chr, row)).strip() for row in file["names"][3:]]


def synthetic(name="paper", seed=0, **changes):
    """The paper's scene, varied as `SCENES` says."""
    library = loadmat(DATA / "Cuprite_GT_nEnd12.mat")["M"].T if "Cuprite" in name else usgs()
    scene = make_scene(**{"n_endmembers": 4, "endmembers": library, "seed": seed} | SCENES[name] | changes)
    if "bad" in name:
        rng, pixels = np.random.default_rng(seed), scene.cube.reshape(-1, scene.cube.shape[-1])
        spiked, saturated = np.array_split(rng.choice(len(pixels), len(pixels) // 200, replace=False), 2)
        pixels[spiked[:, None], rng.integers(pixels.shape[1], size=(len(spiked), 3))] += 0.6
        pixels[saturated] = np.minimum(4 * pixels[saturated], 1)
    return scene


def real(name):
    """Samson, Jasper Ridge or Cuprite: the cube as reflectance, and its reference if it has one."""
    if name == "Cuprite":
        (cube,) = (v for k, v in loadmat(DATA / "Rcuprite50x90x188.mat").items() if not k.startswith("__"))
        return SimpleNamespace(cube=cube / 1e4)
    file, variable, scale, truth, side = {
        "Samson": ("Samson.mat", "V", 1, "Samson_GT.mat", 95),
        "Jasper Ridge": ("jasperRidge2_R198.mat", "Y", 1e4, "Jasper_GT.mat", 100),
    }[name]
    reference = loadmat(DATA / truth)

    def image(table):
        return np.ascontiguousarray(table.reshape(-1, side, side).T)

    cube = image(loadmat(DATA / file)[variable]) / scale
    return SimpleNamespace(cube=cube, endmembers=reference["M"].T, abundances=image(reference["A"]))


def powders():
    """The nine distinct RELAB mixtures."""

    def array(name):
        return next(v for k, v in loadmat(DATA / "relab" / f"{name}.mat").items() if not k.startswith("__"))

    pixels, first = np.unique(array("Y_clean").reshape(-1, 461), axis=0, return_index=True)
    return SimpleNamespace(cube=pixels, endmembers=array("E").T, abundances=array("A_true").reshape(3, -1).T[first])


def truth(name, seed=0):
    """A scene of `truth/`. dc2 and sim1 are mixed here, with noise at 30 dB, and hysu is its valid pixels."""
    with np.load(DATA / "truth" / f"{name}.npz") as file:
        scene = SimpleNamespace(**file)
    if not hasattr(scene, "cube"):
        clean = scene.abundances.astype(float) @ scene.endmembers
        scene.cube = clean + np.random.default_rng(seed).normal(0, np.sqrt(np.mean(clean**2) / 1000), clean.shape)
    if name == "hysu":
        scene.cube, scene.group = scene.cube[scene.valid], scene.group[scene.valid]
    return scene
