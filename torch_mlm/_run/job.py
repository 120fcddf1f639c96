"""Everything that is settled before any work: the cubes, the given spectra, the device and the size of a tile."""

import math
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._calibration import as_calibration
from .._io.axes import looks_bands_first
from .._io.bands import describe_bands
from .._io.errors import flag
from .._io.image import Input
from .._io.scale import HIGHEST, LOWEST
from .._kernels.compile import chosen_back_end
from .._math.sample import SIZE, Sample, draw
from .._math.tensors import widest
from .._models import make_model, shape_of
from .._models.checks import check_output
from .._ranks import Ranks
from .._settings import Settings
from .given import known_spectra, library
from .inputs import Inputs
from .progress import Progress

ASSUMED_ANGLES = "Hapke's model assumes light at 30° seen from 0°. Give other angles with --hapke (hapke= in Python)."
_MOST_CURVED = 1000
_SAMPLED = 1 << 22  # Values in a sample: with over 256 bands it has fewer pixels.
_LARGEST_TILE = 16 << 20  # bytes; on a CPU, larger ones are no faster


class Job:
    def __init__(self, sources: list[Any], settings: Settings, ranks: Ranks, many: bool, handles: ExitStack) -> None:
        self.settings, self.ranks, self.device = settings, ranks, _device(settings.device, sources[0])
        self.inputs = Inputs(sources, settings, ranks, many, handles)
        self.notes: list[str] = []
        self.calibration = own = None if settings.calibration is None else as_calibration(settings.calibration)
        self.model = (
            make_model(own.model, hapke=own.hapke, illumination=own.illumination) if own else settings.physics()
        )
        if self.model.name == "hapke" and settings.hapke is None and isinstance(settings.model, str) and not own:
            self.notes.append(ASSUMED_ANGLES)
        first = self.inputs.good[0]
        self.known = known_spectra(settings, first, own)
        self.start, self.namer = library("init", settings, first), library("names_from", settings, first)
        self.notes += dict.fromkeys(
            note for part in (self.known, self.start, self.namer) if part for note in part.notes
        )
        self.held = len(self.known.values) if self.known else 0
        self.given = self._given()
        self.m = settings.n_endmembers or len(self.given) or None
        if len(self.given) > (self.m or 0):
            raise ValueError(
                f"n_endmembers is {self.m}, but {len(self.given)} spectra are given. Raise it, or leave it out."
            )
        self.blind = self.m is None or self.m > self.held
        if self.blind and (self.m or 0) > (bands := int(self.inputs.used.sum())):
            raise ValueError(f"{self.m} endmembers cannot be learned from {bands} bands. Ask for {bands} or fewer.")
        if self.blind and (settings.select is not None or settings.method == "cover" or own):
            raise ValueError(
                "select, calibration and the method cover learn no further spectra. Leave out n_endmembers and init."
            )
        if isinstance(settings.select, int) and settings.select > self.held:
            raise ValueError(f"select is {settings.select}, but only {self.held} spectra are given. Lower it.")
        if self.blind and settings.band_axis is None and first.cube.format == "array" and first.wavelengths is None:
            if len(first.shape) == 3 and looks_bands_first(first.cube.read(0, first.rows)):
                first.encoding.warnings.append(
                    f"The bands of the shape {first.shape} seem to be in its first axis, but the last was taken. "
                    "Set the "
                    f"band axis, {flag('band_axis')}, to 0, or to -1 if the last is right."
                )
        if settings.finder != "auto" and not self.blind:
            raise ValueError("finder says how endmembers are learned, but all are given. Leave it out.")
        if self.namer and not self.blind:
            raise ValueError("names_from names learned endmembers, but all are given. Leave it out.")
        bands = int(self.inputs.used.sum())
        if not self.model.traits.built_in:
            probe = np.random.default_rng(0).uniform(0.1, 0.7, (self.m or 3, bands))
            probe[: len(self.given)] = self.given[:, self.inputs.used]
            check_output(self.model, torch.from_numpy(probe))
        if settings.select is None:
            self.check_size(self.m or 0)

    def check_size(self, m: int) -> None:
        """Some work holds a matrix of all the unknowns for each pixel."""
        if self.is_curved and self.settings.method != "cover" and m > 1:
            if (k := m + sum(math.prod(shape_of(u, m)) for u in self.model.unknowns.values())) > _MOST_CURVED:
                raise ValueError(
                    f"{m} spectra make {k:,} unknowns, and uncertainty, smoothness, weight_bands and the models "
                    "fan, gbm, "
                    f"ppnm and your own take at most {_MOST_CURVED}. Narrow the library with {flag('select')}."
                )

    @property
    def is_curved(self) -> bool:
        return self.settings.needs_noise or not self.model.lifted.traits.fused

    def _given(self) -> np.ndarray:
        """The known spectra and then the starts, on all the cube's bands. Bands that any of them lacks are dropped."""
        parts, used = [library.values for library in (self.known, self.start) if library], self.inputs.used
        if len(parts) == 2 and len(parts[1]) == self.settings.n_endmembers:
            parts[1] = parts[1][self.held :]  # A start for every endmember, the known ones too.
        given = np.concatenate(parts) if parts else np.zeros((0, len(used)))
        lacking = used & np.isnan(given).any(0)
        if lacking.any():
            left = int((used & ~lacking).sum())
            if left < min(max(len(given), 3), used.sum()):
                raise ValueError(
                    f"The given spectra cover only {left} of the cube's {int(used.sum())} usable bands, and nothing is "
                    "extrapolated. Check both lists of wavelengths, or use spectra that span the cube's range."
                )
            self.notes.append(
                f"The given spectra do not cover {lacking.sum()} bands, which were dropped: {describe_bands(lacking)}."
            )
            self.inputs.restrict(~lacking)
        if outside := int(((given < 0) | (given > 1))[:, self.inputs.used].sum()):
            self.notes.append(f"{outside} values of the given spectra were outside 0 to 1, and were clipped.")
        return given.clip(0, 1)

    @property
    def wavelengths(self) -> np.ndarray | None:
        """Of the used bands."""
        listed = self.inputs.good[0].wavelengths
        return None if listed is None else listed[self.inputs.used]

    def placed(self, values: Any) -> Tensor:
        """On the device, in a type that it has."""
        values = torch.as_tensor(values)
        return values.to(self.device, widest(self.device) if values.dtype == torch.float64 else None)

    def tile_pixels(self, m: int) -> int:
        """A tile is in memory a few times over: as stored, as reflectance, and as each pixel's small matrices."""
        k = len(self.model.variables(m)) + 1 if m else 0
        largest = _LARGEST_TILE if self.device.type == "cpu" else 64 * _LARGEST_TILE
        size = self.inputs.good[0].shape[-1] * self.inputs.dtype.itemsize
        return max(1, min(self.settings.budget // 25, largest) // (size + 8 * k ** (2 if self.is_curved else 1)))

    def share(self, item: Input) -> range:
        return self.ranks.share(item.rows)

    def sample(self) -> Sample:
        """Pixels of all the cubes, the same on every rank. It takes one pass over the data."""
        sample, first = Sample(np.zeros(0, np.int64), np.zeros((0, 0))), 0
        with Progress(
            "Sampling", sum(len(self.share(i)) * i.columns for i in self.inputs.good), self.ranks
        ) as progress:
            for item in self.inputs.good:
                found = self.inputs.attempt(item, lambda: self.ranks.each(lambda: self._sample(item, first, progress)))  # noqa: B023
                if found is not None:
                    parts = [part for part in (sample, *found) if len(part.index)]
                    sample = parts[0] if len(parts) == 1 else self._draw(parts)
                    first += item.rows * item.columns
        if self.inputs.good and len(sample.index) == 0:
            raise ValueError(
                "No pixel is usable: each is masked, or holds NaN or no-data in some band. Check the cube."
            )
        return sample

    @property
    def _sample_size(self) -> int:
        return SIZE if self.settings.method == "bcd" else min(SIZE, _SAMPLED // int(self.inputs.used.sum()))

    def _draw(self, parts: Any) -> Sample:
        return draw(parts, self.settings.seed, self._sample_size, self.blind and self.settings.method != "bcd")

    def _sample(self, item: Input, first: int, progress: Progress) -> Sample:
        def parts() -> Any:
            for rows in item.tiles(self.share(item), self.tile_pixels(0)):
                tile = item.read(rows)
                yield Sample(first + rows.start * item.columns + np.flatnonzero(tile.valid), tile.X.numpy())
                progress.advance(len(tile.valid))

        return self._draw(parts())

    def probed(self, most: int = SIZE) -> Sample:
        """At most so many of the pixels that were read already, where those will do."""
        item = self.inputs.good[0]
        if item.probed is None:
            return self.sample()
        index, stored = (values[:: len(values) // most + 1] for values in item.probed)
        encoding = item.encoding
        X = (stored * encoding.gain + encoding.offset)[:, encoding.used]
        valid = (X.min(1) >= LOWEST) & (X.max(1) <= HIGHEST) & X.any(1)
        return Sample(index[valid], X[valid].astype(f"f{self.inputs.dtype.itemsize}")) if valid.any() else self.sample()


def _device(asked: Any, source: Any) -> torch.device:
    try:
        device = torch.device(asked or (source.device if isinstance(source, Tensor) else chosen_back_end()[1] or "cpu"))
        torch.zeros(1, device=device).tolist()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0][:100]
        raise ValueError(f"The device {asked!r} cannot compute here ({cause}). Use 'cpu'.") from None
    return device
