"""Cubes as the readers give them, without unmixing, and small scenes to write into files."""

from types import SimpleNamespace

import numpy as np

from torch_mlm._common.ranks import Ranks
from torch_mlm._common.remarks import Level, sentences
from torch_mlm._io.image import Input
from torch_mlm._io.reading import Reading
from torch_mlm._run.inputs import Inputs
from torch_mlm._run.settings import Settings

S2_BANDS = ["B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12"]
# Grass, soil and a roof in those bands.
S2_SPECTRA = np.array(
    [
        [0.035, 0.09, 0.04, 0.13, 0.38, 0.47, 0.48, 0.485, 0.24, 0.10],
        [0.11, 0.15, 0.19, 0.21, 0.22, 0.24, 0.255, 0.265, 0.39, 0.33],
        [0.30, 0.29, 0.28, 0.27, 0.26, 0.25, 0.245, 0.24, 0.17, 0.15],
    ]
)


def s2_scene(*leading, seed=0):
    """Mixtures (..., 12, 18, 10), which are whole numbers when they are multiplied by 10,000."""
    abundances = np.random.default_rng(seed).dirichlet([0.3] * 3, (*leading, 12, 18))
    return (abundances @ S2_SPECTRA).round(4)


def times_10000(reflectance, offset=0):
    return (reflectance * 1e4 + offset).round().astype("u2")


def inspected(source, **settings):
    item = Input(source, Reading(**settings), {})
    item.inspect(Ranks(False))
    return item


def told(holder, level=Level.NOTE):
    return " ".join(sentences(holder.remarks, level))


def _reflectance(item):
    tiles = [item.read(rows) for rows in item.tiles(range(item.rows), 5 * item.columns)]
    valid = np.concatenate([tile.valid for tile in tiles])
    values = np.full((len(valid), item.shape[-1]), np.nan)
    values[np.ix_(valid, item.encoding.used)] = np.concatenate([tile.X.numpy() for tile in tiles])
    return values.reshape(item.shape), valid.reshape(item.shape[:-1])


def read_run(sources, **settings):
    """The reflectance of each of a run's cubes."""
    with Inputs(sources, Settings(**settings), Ranks(False), many=len(sources) > 1) as inputs:
        return [_reflectance(item)[0] for item in inputs.good]


def read_back(source, **settings):
    """The cube's `values` as reflectance with NaN for what is left out, and all that was said about it."""
    item = inspected(source, **settings)
    cube = item.cube
    values, valid = _reflectance(item)
    item.close()
    return SimpleNamespace(
        cube=cube,
        values=values,
        valid=valid,
        used=item.encoding.used,
        notes=told(item.encoding, Level.NOTE),
        warnings=told(item.encoding, Level.WARNING),
    )


def assert_reads_as(found, reflectance, hidden=None, atol=1e-6):
    """The used bands hold this reflectance, and exactly the `hidden` pixels are masked."""
    visible = np.ones(reflectance.shape[:-1], bool) if hidden is None else ~hidden
    assert np.array_equal(found.valid, visible)
    np.testing.assert_allclose(found.values[visible][:, found.used], reflectance[visible], rtol=0, atol=atol)
