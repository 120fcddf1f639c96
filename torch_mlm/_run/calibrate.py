"""`calibrate`."""

from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares

from .._calibration import Calibration, weigh
from .._choice import rivals
from .._io.columns import first_of, is_table, key, read_columns
from .._io.cube import from_array
from .._io.libraries import read_spectra
from .._io.libraries.load import load_library
from .._io.libraries.spectra import Hint
from .._io.source import File, as_numpy
from .._math.tensors import host_default
from .._models import Physics, make_model
from .._models.hapke import USUAL_ANGLES
from .._paths import as_path, is_path
from .._ranks import Ranks
from .._read.inputs import Inputs
from .._settings import READING, Settings
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .job import plan

_TYPICAL = 0.03  # An error of a fraction beyond which a mixture counts for less.


@host_default()
def calibrate(
    spectra: Any = None,
    fractions: Any = None,
    endmembers: Any = None,
    *,
    densities: Any = None,
    grain_sizes: Any = None,
    model: str = "auto",
    hapke: tuple[float, float] | None = None,
    illumination: bool = False,
    **reading: Any,
) -> Calibration:
    """Fit one factor to each material, which turns optical fractions into those that a laboratory measured.

    Args:
        spectra: of k mixtures, (k, bands) or a path.
        fractions: their make-up, (k, m) or a table with a column to each material. Rows sum to 1 or to 100.
        endmembers: the pure materials, as for `unmix`.
        densities, grain_sizes: (m,) or by name. Without mixtures, they give fractions by mass, under Hapke's model.
        model, hapke, illumination: as for `unmix`. By default the mixtures choose.
        reading: how `spectra` and `endmembers` are read, as for `unmix`.

    >>> import numpy as np
    >>> E, weighed = np.array([[0.2, 0.4, 0.3], [0.8, 0.5, 0.1]]), np.array([[0.2, 0.8], [0.5, 0.5], [0.8, 0.2]])
    >>> optical = weighed * [2, 1] / (weighed @ [2, 1])[:, None]
    >>> factors = calibrate(optical @ E, weighed, E, model="linear").factors
    >>> round(float(factors[1] / factors[0]), 3)
    2.0
    """
    if unknown := sorted(set(reading) - {*READING, "responses", "library_scale"}):
        raise TypeError(f"calibrate() got an unexpected keyword argument {unknown[0]!r}")
    if endmembers is None:
        raise ValueError("A calibration needs the pure materials' spectra. Set endmembers.")
    if not isinstance(model, str):
        raise ValueError("A calibration is saved with its model's name, so it takes a built-in model. Name one.")
    physical, given = densities is not None or grain_sizes is not None, (spectra is not None, fractions is not None)
    if given != (not physical, not physical):
        raise ValueError("Give either the mixtures' spectra and their fractions, or densities and grain sizes.")
    if physical:
        physics = make_model("hapke" if model == "auto" else model, hapke=hapke, illumination=illumination)
        return _from_properties(endmembers, densities, grain_sizes, physics, hapke, reading)
    settings = Settings(endmembers=endmembers, model=model, hapke=hapke, illumination=illumination, **reading)
    with Inputs([spectra], settings, Ranks(False), many=False) as inputs:
        job = plan(settings, inputs)
        item, used = inputs.first, inputs.used
        tile, listed = item.read(range(item.rows)), item.cube.pixel_names
    if not tile.valid.all():
        raise ValueError(f"Mixture {tile.valid.argmin() + 1} has no usable spectrum. Remove it, and its fractions.")
    library = job.libraries.endmembers
    assert library
    pure, m = library.values.clip(0, 1), len(library.names)
    known = _known_fractions(fractions, library.names, listed, len(tile.X))
    models = rivals(m, hapke, illumination) if settings.chooses_model else [job.method.model]
    models = [physics for physics in models if not settings.chooses_model or len(physics.variables(m)) <= m + 2]
    physics, factors, errors, evidence = _choose(tile.X.double(), torch.from_numpy(pure[:, used]), known, models)
    E, rmse = np.where(used, pure, np.nan), float(np.sqrt(np.mean(errors**2)))
    return Calibration(
        E, library.names, item.wavelengths, *_named(physics, hapke), factors, len(known), rmse, errors, evidence
    )


def _named(model: Physics, hapke: Any) -> tuple[str, tuple[float, float] | None, bool]:
    """As `make_model` takes it."""
    lit = "illumination" in model.unknowns and "illumination" not in make_model(model.name).unknowns
    incidence, emission = hapke or USUAL_ANGLES
    return model.name, (float(incidence), float(emission)) if model.name == "hapke" else None, lit


def _from_properties(
    source: Any, densities: Any, sizes: Any, model: Physics, hapke: Any, reading: dict[str, Any]
) -> Calibration:
    """Light weighs cross-section, which for a given mass falls with density and with grain size."""
    first = source[0] if isinstance(source, list | tuple) and source and is_path(source[0]) else source
    if is_path(first):
        own = read_spectra(File(as_path(first)), Hint())
        like = from_array(own.values, wavelengths=own.wavelengths, band_names=own.band_names)
    else:
        values = next(iter(source.values())) if isinstance(source, dict) else getattr(source, "endmembers", source)
        like = from_array(as_numpy(values, "endmembers"), wavelengths=reading.get("wavelengths"))
    library = load_library(source, like, scale=reading.get("library_scale"))
    factors = np.ones(len(library.names))
    for name, values in (("densities", densities), ("grain_sizes", sizes)):
        values = [values.get(material, np.nan) for material in library.names] if isinstance(values, dict) else values
        values = np.ones(len(factors)) if values is None else as_numpy(values, name)
        if (
            values.shape != factors.shape
            or values.dtype.kind not in "iuf"
            or not (np.isfinite(values) & (values > 0)).all()
        ):
            raise ValueError(f"{name} must be one positive number for each of {', '.join(library.names)}.")
        factors = factors * values
    factors = factors / np.exp(np.log(factors).mean())
    return Calibration(
        library.values, library.names, like.wavelengths, *_named(model, hapke), factors, 0, None, None, []
    )


def _from_table(source: Any, names: list[str], listed: list[str] | None) -> np.ndarray:
    table = read_columns(source)
    numeric = [
        column for title, column in table.items() if column.is_numeric and title not in ("id", "sample", "mixture")
    ]
    if all(key(name) in table for name in names):
        numeric = [table[key(name)] for name in names]
    elif len(numeric) != len(names) or not names[0].startswith("endmember "):
        missing = next(name for name in names if key(name) not in table)
        raise ValueError(f"The fractions have no column for {missing}. Title one to each of {', '.join(names)}.")
    values = np.nan_to_num(np.stack([column.numbers for column in numeric], 1))
    labels = first_of(table, "name", "sample", "mixture", "spectrum", "id") or next(
        (c for c in table.values() if not c.is_numeric), None
    )
    rows, wanted = (
        {key(label): i for i, label in enumerate(labels.cells)} if labels else {},
        list(map(key, listed or ())),
    )
    if set(rows) & set(wanted) and len(rows) == len(values):
        if lacking := [name for name in wanted if name not in rows]:
            raise ValueError(
                f"The fractions have no row for the mixture {lacking[0]}. Add one, or remove its spectrum."
            )
        return values[[rows[name] for name in wanted]]
    return values


def _known_fractions(source: Any, names: list[str], listed: list[str] | None, count: int) -> np.ndarray:
    if is_table(source):
        values = _from_table(source, names, listed)
    else:
        values = np.load(as_path(source), allow_pickle=False) if is_path(source) else as_numpy(source, "fractions")
    if np.atleast_2d(values).shape != (count, len(names)) or values.dtype.kind not in "iuf":
        raise ValueError(
            f"There are {count} mixtures of {len(names)} materials, but the fractions have shape {values.shape}. "
            "Give a row to each mixture."
        )
    sums = (values := np.atleast_2d(values).astype(float)).sum(1)
    whole = 100 if np.median(sums) > 10 else 1
    if (wrong := ~(np.abs(sums / whole - 1) <= 0.021) | (values < 0).any(1)).any():
        raise ValueError(
            f"The fractions of mixture {wrong.argmax() + 1} sum to {sums[wrong.argmax()]:g}. Each row must sum "
            "to 1, or each to 100, with none negative."
        )
    values /= sums[:, None]
    mixed = values[(values > 0).sum(1) > 1] > 0
    if len(mixed) < max(len(names), 2):
        raise ValueError(
            f"Too few mixtures: {len(names)} materials need at least {max(len(names), 2)} that are not pure, and "
            f"there are {len(mixed)}. Add some."
        )
    if not mixed.any(0).all():
        raise ValueError(
            f"{names[mixed.any(0).argmin()]} is in none of the mixtures, so it cannot be calibrated. Add one "
            "with it, or leave it out."
        )
    linked = np.linalg.matrix_power((mixed.T @ mixed).astype(float), len(names))[0] > 0
    if not linked.all():
        raise ValueError(
            f"No chain of mixtures links {names[0]} with {names[linked.argmin()]}. Add one that holds both."
        )
    return values


def _fit_factors(optical: np.ndarray, known: np.ndarray) -> np.ndarray:
    def residuals(logs: np.ndarray) -> np.ndarray:
        return np.append(weigh(optical, np.exp(logs)) - known, 1e-4 * logs)

    logs = least_squares(residuals, np.zeros(known.shape[1]), bounds=(-7, 7), loss="soft_l1", f_scale=_TYPICAL).x
    return np.exp(logs - logs.mean())


def _choose(
    X: torch.Tensor, E: torch.Tensor, known: np.ndarray, models: list[Physics]
) -> tuple[Physics, np.ndarray, np.ndarray, list[dict[str, Any]]]:
    """The model with the least product of two errors: of the spectra, and of the fractions that were left out."""
    folds, rows, found = np.arange(len(known)) % 10, list[dict[str, Any]](), []
    for model in models:
        z = solve_pixels(Problem(model, X, E).lifted()).z
        optical, predicted = z[:, : len(E)].numpy(), np.empty_like(known)
        for fold in np.unique(folds):
            predicted[folds == fold] = weigh(
                optical[folds == fold], _fit_factors(optical[folds != fold], known[folds != fold])
            )
        found.append((model, optical, np.sqrt(((predicted - known) ** 2).mean(0))))
        rows.append(
            {
                "model": model.name,
                "illumination": "illumination" in model.unknowns,
                "rmse of spectra": float((model.spectra(E, z) - X).square().mean().sqrt()),
                "rmse of fractions": float(np.sqrt(((predicted - known) ** 2).mean())),
            }
        )
    best = min(
        range(len(rows)), key=lambda i: max(rows[i]["rmse of spectra"], 1e-5) * max(rows[i]["rmse of fractions"], 1e-4)
    )
    model, optical, errors = found[best]
    return model, _fit_factors(optical, known), errors, [row | {"chosen": i == best} for i, row in enumerate(rows)]
