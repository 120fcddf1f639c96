"""Cubes that dask holds: a sample of their chunks to fit on, and abundances that are computed only when asked for."""

import itertools
import math
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import torch

from .._common.errors import InputError
from .._common.sample import SIZE
from .._io.cubes import labelled, open_cube
from .._io.encoding import Encoding
from .._io.image import open_as
from .._io.pixels import TileReader
from .._io.reading import Choices, Reading
from .._methods.base import Method
from .._solvers.backend import job_size, one_job
from .run import prepare_reuse
from .settings import Settings

_SAMPLED_CHUNKS = 8  # A sample comes from at least so many chunks, spread over the image's axes.
_SAMPLED_PIXELS = 4 * SIZE  # Some may be cloud or fill, and the fit draws its own sample from the rest.
_PLACED = ("mask", "white", "dark", "regions", "reference")  # Settings that speak of the whole image's pixels.


def is_lazy(source: Any) -> bool:
    graph = getattr(source, "__dask_graph__", None)
    return graph is not None and graph() is not None


class _Chunks(NamedTuple):
    """A lazy cube as an xarray object, and where its chunks begin and end along each axis of its image."""

    cube: Any
    edges: dict[str, np.ndarray]
    band_axis: int | None

    @classmethod
    def of(cls, source: Any, settings: Settings) -> "_Chunks":
        import xarray

        band_axis = settings.band_axis
        if not labelled.is_labelled(source):
            source = xarray.DataArray(source)
            band_axis = -1 if band_axis is None else band_axis
        source = source.unify_chunks()
        image, _ = labelled.image_dimensions(source, Choices(settings.variable, band_axis))
        return cls(source, {name: np.cumsum([0, *source.chunksizes[name]]) for name in image}, band_axis)

    @property
    def counts(self) -> list[int]:
        return [len(edges) - 1 for edges in self.edges.values()]

    def chunk(self, numbers: tuple[int, ...]) -> Any:
        cuts = {name: slice(*edges[k : k + 2]) for (name, edges), k in zip(self.edges.items(), numbers, strict=True)}
        return self.cube.isel(cuts)

    def sample(self) -> Any:
        """Still lazy: every few pixels of a few chunks."""
        chunk_pixels = math.prod(edges[1] for edges in self.edges.values())
        wanted = max(_SAMPLED_CHUNKS, math.ceil(_SAMPLED_PIXELS / chunk_pixels))
        taken = [1] * len(self.counts)
        while math.prod(taken) < wanted and taken != self.counts:
            sparsest = min(range(len(taken)), key=lambda axis: (taken[axis] == self.counts[axis], taken[axis]))
            taken[sparsest] += 1

        indices = {}
        for (name, edges), count, total in zip(self.edges.items(), taken, self.counts, strict=True):
            chunks = ((np.arange(count) + 0.5) * total / count).astype(int)
            indices[name] = np.concatenate([np.arange(edges[k], edges[k + 1]) for k in chunks])
        while math.prod(map(len, indices.values())) > 2 * _SAMPLED_PIXELS:
            longest = max(indices, key=lambda name: len(indices[name]))
            indices[longest] = indices[longest][::2]
        return self.cube.isel(indices)


def sample_to_fit(source: Any, settings: Settings) -> Any:
    """A computed sample of a lazy cube. Any other cube, or one whose pixels need their places, stays as it is."""
    if not is_lazy(source) or settings.smoothness or any(map(settings.is_set, _PLACED)):
        return source
    sample = _Chunks.of(source, settings).sample().compute()
    return sample if labelled.is_labelled(source) else sample.values


class _Plan(NamedTuple):
    """What all the chunks share, so that none is scaled by its own brightness."""

    method: Method
    encoding: Encoding
    dtype: torch.dtype


def lazy_abundances(source: Any, method: Method, given: dict[str, Any]) -> Any:
    """(..., m), in the source's kind and with its chunks. `given` are the settings for reading it."""
    import dask
    import dask.array

    _refuse_what_needs_neighbours(method, given)
    settings = Settings(**given)
    chunks = _Chunks.of(source, settings)
    settings.band_axis = chunks.band_axis
    reading = settings.part(Reading)
    with closing(open_cube(chunks.cube, reading.choices)) as cube:
        dtype = np.float64 if cube.dtype == np.float64 else np.float32

    plan = dask.delayed(_plan)(chunks.sample(), dask.delayed(method, traverse=False), _Opaque(settings))
    size = job_size(math.prod(int(edges[-1]) for edges in chunks.edges.values()), method.bands.count, method.m)
    blocks = np.empty([*chunks.counts, 1], object)
    for numbers in itertools.product(*map(range, chunks.counts)):
        chunk = chunks.chunk(numbers)
        shape = (*(chunk.sizes[name] for name in chunks.edges), method.m)
        abundances = dask.delayed(_abundances)(chunk, plan, _Opaque(reading), size)
        blocks[(*numbers, 0)] = dask.array.from_delayed(abundances, shape, dtype)
    abundances = dask.array.block(blocks.tolist())
    if not labelled.is_labelled(source):
        return abundances
    label = labelled.labeller(source, reading.choices, {"endmember": method.materials.names})
    return label(abundances, ("...", "endmember"))


class _Opaque:
    """dask takes a dataclass or a named tuple apart. This passes one on whole."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _refuse_what_needs_neighbours(method: Method, given: dict[str, Any]) -> None:
    for name in _PLACED:
        if given.get(name) is not None:
            raise InputError(
                f"A lazy cube is unmixed chunk by chunk, so it takes no {name}. Apply that to the cube first, as "
                "cube.where(mask) does, or call Unmixer.unmix, which computes the cube as it goes."
            )
    if method.options.smoothness:
        raise InputError("Smoothness needs a pixel's neighbours in other chunks. Call Unmixer.unmix on a lazy cube.")


def _plan(sample: Any, method: Method, settings: _Opaque) -> _Opaque:
    return _Opaque(_Plan(*prepare_reuse(sample, settings.value, method)))


def _abundances(chunk: Any, plan: _Opaque, reading: _Opaque, size: int) -> np.ndarray:
    """`size` is that of the whole job."""
    method, encoding, dtype = plan.value
    with closing(open_as(chunk, reading.value)) as cube, torch.no_grad(), one_job(size):
        tile = TileReader(cube, None, encoding, dtype).read(0, cube.rows)
        abundances = np.full((len(tile.valid), method.m), np.nan, tile.X.numpy().dtype)
        if len(tile.X):
            abundances[tile.valid] = method(tile.X)["abundances"].numpy()
    return abundances.reshape(*cube.shape[:-1], method.m)
