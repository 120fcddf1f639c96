"""`unmix`, `unmix_many` and `load`."""

from collections.abc import Callable, Iterable
from typing import Any

from .._common.errors import InputError
from .._common.files import FilePath, as_path, is_path
from .._common.options import Source
from .._methods.watch import Snapshot
from .._models import MixingModel
from .._results.store import read_result
from .objects import Result, results_for
from .settings import Settings


def unmix(
    cube: Source,
    n_endmembers: int | None = None,
    *,
    endmembers: Source = None,
    init: Source = None,
    regions: Source = None,
    classes: str | object = None,
    select: int | str | None = None,
    max_per_pixel: int | None = None,
    calibration: Source = None,
    unmixer: Source = None,
    method: str = "auto",
    model: str | MixingModel | None = None,
    adapt: bool | None = None,
    finder: str = "auto",
    linear: bool = False,
    hapke: tuple[float, float] | None = None,
    illumination: bool = False,
    negative_probability: bool = False,
    max_steps: int | None = None,
    tol: float | None = None,
    smoothness: float | str = 0.0,
    uncertainty: bool = False,
    confidence: float = 0.9,
    weight_bands: bool | None = None,
    scale: float | None = None,
    offset: float | None = None,
    sensor: str | None = None,
    white: Source = None,
    dark: Source = None,
    library_scale: float | None = None,
    mask: Source = None,
    bands: str | object = None,
    wavelengths: Source = None,
    variable: str | None = None,
    band_axis: int | None = None,
    responses: FilePath | None = None,
    names_from: Source = None,
    shift: float | str | None = None,
    out: FilePath | None = None,
    format: str = "geotiff",
    memory: int | str | None = None,
    resume: bool = False,
    reference: object = None,
    seed: int = 0,
    device: str | object = None,
    log_dir: FilePath | None = None,
    callback: Callable[[Snapshot], object] | None = None,
) -> Result:
    """Find a cube's materials, each pixel's abundances, and its probability of another bounce.

    Args:
        cube: reflectance (..., bands) as an array, a tensor or a DataArray, or a file's path.
        n_endmembers: by default the number of given spectra, or else estimated. Those beyond the given are learned.
        endmembers: known spectra, held fixed: (m, bands), a dict, a DataFrame, a `Result`, or libraries' paths.
        init: spectra to start from, given the same way.
        regions: known spectra from the cube: {name: [(row, column), ...]}, a label image, or a vector file.
        classes: a label for each known spectrum, or the name of the column that holds them.
        select: keep only so many of the known spectra, or with "auto" those that the scene holds.
        max_per_pixel: the most spectra in one pixel.
        calibration: from `calibrate`, or its file. It brings its spectra and its model.
        unmixer: a fitted `Unmixer`, its file, or a result's folder. It brings all that it has learned.
        method: "auto", "bcd" for the paper's solver, "cover" for the fractions of classes whose spectra vary, or
            "features" for minerals by their absorption features.
        model: by default several physics are weighed by the data, as "auto" also asks with known spectra. One
            alone is "multilinear", "linear", "scaled", "hapke", "fan", "gbm", "ppnm", "shadow", or a `MixingModel`.
            In a blind run, "auto" takes the simplest that the data do not reject.
        adapt: False keeps the spectra as given. True adapts them under a named model too.
        finder: how spectra are learned: "pure" pixels, the likeliest "simplex", "archetypes", or "auto" for the best.
            "vca", "nfindr" and "sisal" are those papers' algorithms, for comparison.
        linear: the same as `model="linear"`.
        hapke: (incidence, emission) in degrees, for Hapke's model of powders, which it also selects.
        illumination: fit a brightness factor to each pixel, so that shadow is not taken for scattering.
        negative_probability: allow P < 0.
        max_steps, tol: by default the method's own. Steps count over all stages, and `tol=0` runs them all.
        smoothness: the weight of the spatial prior, or "auto".
        uncertainty, confidence: also give standard errors, intervals at this level, and the significance of P.
        weight_bands: True weighs each band by its noise, and False none. The default weighs down the noisiest.
        scale, offset: reflectance = cube / scale + offset. By default they come from the file, or are inferred.
        sensor: whose bands a bare stack holds, such as "sentinel2" or "landsat8".
        white, dark: references that turn raw counts into reflectance: images or spectra, or their paths.
        library_scale: the stored value of white in the libraries, which is otherwise inferred.
        mask: (...) bool, True where a pixel is to be used, or the path of such an image.
        bands: which to use: booleans, band numbers from 1 as in "1-100,120-200", or "400-1300,1500-1750nm".
        wavelengths: the cube's, in nm or µm, where it states none.
        variable, band_axis: which array in the file is the cube, and which of its axes holds the bands.
        responses: the path of a table of sensor responses, by which libraries are resampled.
        names_from: a library whose best matches name the learned endmembers.
        shift: nm to add to the cube's wavelengths, or "auto" to measure that against the library.
        out, format: write to this new or empty folder as the run goes, with "geotiff", "envi" or "zarr" maps.
        memory: the budget, such as "500MB", the default.
        resume: finish the interrupted run in `out`.
        reference: the truth, to log scores against: it has `endmembers`, and perhaps `abundances` and `probability`.
        seed, device: the device is a tensor's own by default.
        log_dir: log the convergence there, for TensorBoard.
        callback: a function that is called with a `Snapshot` after each step of the fit.

    >>> from torch_mlm import make_scene, score
    >>> scene = make_scene(3, (40, 40), bands=50)
    >>> result = unmix(scene.cube, 3)
    >>> result.abundances.shape, score(result, scene)["sam"] < 0.5
    ((40, 40, 3), True)
    """
    settings = Settings(**{name: value for name, value in locals().items() if name != "cube"})
    if isinstance(cube, list | tuple) and cube and all(map(is_path, cube)):
        raise InputError("unmix takes one cube. Pass several files to torch_mlm.unmix_many.")
    (result,) = results_for([cube], settings, many=False)
    assert isinstance(result, Result)
    return result


def unmix_many(cubes: Iterable[Source], n_endmembers: int | None = None, **settings: Any) -> list[Result | Exception]:
    """Unmix cubes that have the same bands with one set of endmembers. The settings are those of `unmix`.

    Returns each cube's result, in order, or the error that kept it from being read. With `out`, each result has its
    own folder in there, named after the file.
    """
    if is_path(cubes) or not (cubes := list(cubes)):
        raise InputError("unmix_many takes a list of one or more cubes. Pass a single one to torch_mlm.unmix.")
    return results_for(cubes, Settings(n_endmembers=n_endmembers, **settings), many=True)


def load(folder: FilePath) -> Result:
    """Open a saved result, as numpy arrays. The maps are memory-mapped."""
    return Result._of(read_result(as_path(folder)))
