"""Cubes that dask holds: a sample of their chunks to fit on, and abundances that are computed only when asked for."""

import itertools
import math
import sys
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from .._common.errors import InputError
from .._common.ranks import Ranks
from .._common.sample import SIZE
from .._io.cubes import labelled, open_cube
from .._io.encoding import Encoding
from .._io.image import open_as
from .._io.mask import load_mask
from .._io.pixels import TileReader
from .._io.probe import GOLDEN_SECTION, probe
from .._io.reading import Choices, Reading
from .._io.white_reference import WhiteAndDark, open_references
from .._methods.base import Method
from .._solvers.backend import job_size, one_job
from .run import prepare_reuse
from .settings import Settings

_SAMPLED_CHUNKS = 8  # A sample comes from at least so many chunks, spread over the image's axes.
_SAMPLED_PIXELS = 4 * SIZE  # Some may be cloud or fill, and the fit draws its own sample from the rest.
_LEAST_USABLE = 1000  # pixels, or a quarter of a smaller sample. With fewer, all the chunks are searched.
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

    def box(self, numbers: tuple[int, ...]) -> dict[str, slice]:
        """Where the chunk of these numbers lies."""
        return {
            name: slice(*edges[k : k + 2].tolist())
            for (name, edges), k in zip(self.edges.items(), numbers, strict=True)
        }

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
            # One from each stretch, at a place that keeps no rhythm, since clouds and seasons may keep one.
            stretches = np.arange(count)
            chunks = np.unique(((stretches + (0.5 + GOLDEN_SECTION * stretches) % 1) * total / count).astype(int))
            indices[name] = np.concatenate([np.arange(edges[k], edges[k + 1]) for k in chunks])
        while math.prod(map(len, indices.values())) > 2 * _SAMPLED_PIXELS:
            longest = max(indices, key=lambda name: len(indices[name]))
            indices[longest] = indices[longest][::2]
        return self.cube.isel(indices)


def sample_to_fit(source: Any, settings: Settings) -> Any:
    """A computed sample of a lazy cube. Any other stays as it is, as does one that is sparse or needs its places."""
    if not is_lazy(source) or settings.smoothness or any(map(settings.is_set, _PLACED)):
        return source
    sample = _Chunks.of(source, settings).sample().compute()
    sample = sample if labelled.is_labelled(source) else sample.values
    with closing(open_as(sample, settings.part(Reading))) as cube, suppress(InputError):
        if len(probe(cube, None, Ranks(False)).index) >= min(_LEAST_USABLE, cube.rows * cube.columns / 4):
            return sample
    return source


class _Plan(NamedTuple):
    """What all the chunks share. It is learned as for the whole cube in memory, so that the fractions are the same."""

    method: Method
    encoding: Encoding
    dtype: torch.dtype
    shape: tuple[int, ...]
    mask: np.ndarray | None  # (rows, columns)
    references: WhiteAndDark | None  # It reads from memory.


def lazy_abundances(source: Any, method: Method, given: dict[str, Any]) -> Any:
    """(..., m), in the source's kind and with its chunks. `given` are the settings for reading it."""
    import dask
    import dask.array

    if method.options.smoothness:
        raise InputError("Smoothness needs a pixel's neighbours in other chunks. Call Unmixer.unmix on a lazy cube.")
    settings = Settings(**given)
    chunks = _Chunks.of(source, settings)
    settings.band_axis = chunks.band_axis
    reading = settings.part(Reading)
    with closing(open_cube(chunks.cube, reading.choices)) as cube:
        dtype = np.float64 if cube.dtype == np.float64 and reading.white is None else np.float32

    plan = dask.delayed(_plan)(_Opaque(chunks.cube), dask.delayed(method, traverse=False), _Opaque(settings))
    size = job_size(math.prod(int(edges[-1]) for edges in chunks.edges.values()), method.bands.count, method.m)
    of_a_chunk = _Opaque(_without_side_inputs(reading))
    is_persisted = "distributed" in sys.modules and bool(sys.modules["distributed"].futures_of(chunks.cube))
    blocks = np.empty([*chunks.counts, 1], object)
    for numbers in itertools.product(*map(range, chunks.counts)):
        box = chunks.box(numbers)
        chunk = chunks.cube.isel(box)
        shape = (*(chunk.sizes[name] for name in chunks.edges), method.m)
        values = chunk if is_persisted else dask.delayed(_computed)(_Opaque(*dask.optimize(chunk)), after=plan)
        abundances = dask.delayed(_abundances)(values, _Opaque(tuple(box.values())), plan, of_a_chunk, size)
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


def _without_side_inputs(reading: Reading) -> Reading:
    """The plan holds those. A scale lets counts pass that a white reference is to turn into reflectance."""
    return replace(reading, mask=None, white=None, dark=None, scale=reading.scale if reading.white is None else 1.0)


def _plan(lazy: _Opaque, method: Method, opaque_settings: _Opaque) -> _Opaque:
    """The cube comes uncomputed, and only the strips that are probed are computed here."""
    source, settings = lazy.value, opaque_settings.value
    prepared = prepare_reuse(source, replace(settings, unmixer=method), method)
    cube = open_as(source, _without_side_inputs(settings.part(Reading)))
    references = None
    if settings.white is not None:
        cube, references = open_references(cube, settings.white, settings.dark)
        white, dark = (read(0, references.period) for read in (references.white, references.dark))
        references = references._replace(white=partial(_all_rows, white), dark=partial(_all_rows, dark))
    with closing(cube):
        return _Opaque(_Plan(*prepared, cube.shape, load_mask(settings.mask, cube), references))


def _computed(chunk: _Opaque, after: object) -> Any:
    """It waits for the plan. As tasks of their own, all the chunks would be loaded by idle workers meanwhile."""
    return chunk.value.compute(scheduler="synchronous")


def _all_rows(values: np.ndarray, start: int, stop: int) -> np.ndarray:
    return values


def _abundances(chunk: Any, box: _Opaque, shared: _Opaque, reading: _Opaque, size: int) -> np.ndarray:
    """`box` holds the chunk's slice of each axis of the image, and `size` is that of the whole job."""
    plan: _Plan = shared.value
    *cuts, columns = box.value if len(plan.shape) > 2 else (*box.value, slice(None))
    sides = plan.shape[: len(cuts)]
    rows = np.arange(math.prod(sides)).reshape(sides)[tuple(cuts)].ravel()
    mask = None if plan.mask is None else plan.mask[rows, columns]
    encoding = plan.encoding
    if encoding.row_offsets is not None:
        encoding = replace(encoding, row_offsets=encoding.row_offsets[rows])

    with closing(open_as(chunk, reading.value)) as cube, torch.no_grad(), one_job(size):
        if whole := plan.references:
            frame = (whole.period, plan.shape[-2] if len(plan.shape) > 2 else 1, plan.shape[-1])
            white, dark = (
                np.broadcast_to(read(0, whole.period), frame)[rows % whole.period, columns] for read in whole[:2]
            )
            cube = whole._replace(white=partial(_all_rows, white), dark=partial(_all_rows, dark)).applied_to(cube)
        tile = TileReader(cube, mask, encoding, plan.dtype).read(0, cube.rows)
        abundances = np.full((len(tile.valid), plan.method.m), np.nan, tile.X.numpy().dtype)
        if len(tile.X):
            abundances[tile.valid] = plan.method(tile.X)["abundances"].numpy()
    return abundances.reshape(*cube.shape[:-1], plan.method.m)
