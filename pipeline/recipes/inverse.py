"""The recipe of every method that is a `Solver`. As it stands it denoises, and two verbs add a blur."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from clearstack.recipes.by_shots import ShotRecipe
from clearstack.recipes.problems import Degradation, ShotSolver
from clearstack.recipes.recipe import ALIGNMENT, PICTURE_TILES, VIDEO_TILES
from clearstack.settings.depth import Depth
from clearstack.settings.noise_model import NoiseModel, Shot
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.layout import Array, Box, Layout, Planes, enlarged, pixels_in, relative, shrunk
from clearstack.storage.model.stack import Reader
from clearstack.survey.slabs import Survey, measure_brightness
from clearstack.tasks.inverse.problem import Solver
from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.pixels.resizing import interpolated
from clearstack.tasks.pixels.scaling import fit_scale


@dataclass(frozen=True)
class InverseRecipe(ShotRecipe):
    """Restores each shot with a solver. With `errors`, the result is a float map of the predicted error."""

    method: Solver
    _done = "denoised"

    def __post_init__(self) -> None:
        super().__post_init__()
        for psf in self.degradation.psfs:
            psf.check_fit(self.layout)
        if len(self._psf) > 1 and not self.method.deep:
            name, default = self.settings.method, type(self.settings).method
            raise ValueError(f"{name} takes a PSF of two dimensions: give one, or use {default}")

    @property
    def degradation(self) -> Degradation:
        return Degradation()

    @property
    def _psf(self) -> Array:
        return max(self.degradation.psfs_for(self.source, 0), key=np.shape)

    @property
    def action(self) -> str:
        return "error predicted" if self.errors else self._done

    @property
    def layout(self) -> Layout:
        finer = self.source.enlarged(self.degradation.factor)
        return finer.as_map() if self.errors else self.depth.layout_of(finer)

    @property
    def tile_shapes(self) -> Sequence[tuple[int, int, int]]:
        """A picture takes so long that even a small one should keep several cores busy."""
        return VIDEO_TILES if self.source.length > 1 else ((1, 512, 512), *PICTURE_TILES[1:])

    @property
    def _shot_halo(self) -> tuple[int, int, int]:
        (frames, pixels), (depth, *sides), factor = self.method.halo, self._psf.shape, self.degradation.factor
        rows, columns = (-(-(pixels * factor + side) // ALIGNMENT) * ALIGNMENT for side in sides)
        return (frames + depth - 1) * (self.source.length > 1), rows, columns

    @property
    def bytes_per_pixel(self) -> float:
        """The grid of a solver has a margin of the PSF's size."""
        layout, (depth, height, width) = self.layout, map(int, self._psf.shape)
        margins = (1 + height / self.halo[1] / 4) * (1 + width / self.halo[2] / 4) * (2.2 if depth > 1 else 1)
        held = 2 * max(layout.bytes_per_pixel, self.source.bytes_per_pixel) + 12 * layout.samples_per_pixel
        return held + self._bytes_for_depth + self.method.bytes_per_sample[layout.length > 1] * margins

    @property
    def core_seconds(self) -> float:
        layout = self.layout
        return pixels_in(layout.box) * layout.samples_per_pixel / self.method.rates[layout.length > 1]

    def describe(self, clip: Clip) -> Clip:
        if self.errors:
            return Clip(self.layout, clip.frames, geometry=replace(clip.geometry, interval=clip.interval))
        return super().describe(clip.enlarged(self.degradation.factor))

    def footprint(self, window: Box) -> Box:
        """It starts on a whole chroma sample."""
        step, (frames, *sides), (_, height, width) = ALIGNMENT // 2, window, self.source.sides
        coarse = step * self.degradation.factor
        y, x = (slice(side.start // coarse * step, -(-side.stop // coarse) * step) for side in sides)
        return frames, slice(y.start, min(y.stop, height)), slice(x.start, min(x.stop, width))

    def survey(self, read: Reader, frames: slice) -> Survey:
        found = super().survey(read, frames)
        shots = [[shot._replace(noise=self._believed(read, shot)) for shot in field] for field in found.shots]
        return found._replace(shots=shots, brightness=measure_brightness(read, self.source, frames))

    def _believed(self, read: Reader, shot: Shot) -> NoiseModel:
        model = shot.noise
        channels = model.channels if self.settings.noise_model else tuple(self._corrected(read, shot))
        changed = any(a.spectrum != b.spectrum for a, b in zip(channels, model.channels, strict=True))
        return replace(model, channels=channels, opponents=() if changed else model.opponents)

    def _corrected(self, read: Reader, shot: Shot) -> Iterable[ChannelNoise]:
        """The measured noise of each channel, corrected where the verb's blur has misled the survey."""
        return shot.noise.channels

    def speed(self, found: Survey) -> tuple[float, float]:
        down, across = found.speed
        return down * self.degradation.factor, across * self.degradation.factor

    def restore(self, read: Reader, window: Box, tile: Box, found: Survey) -> Planes:
        source, factor, depth, errors = self.source, self.degradation.factor, self.depth, self.errors
        window, under = self.footprint(window), self.footprint(tile)
        held, core = self._read(read, window, found), relative(under, window)
        boxes = [enlarged(shrunk(core, source.steps(c)), factor) for c in range(source.channels)]
        dtype = "float32" if errors else depth.dtype
        results = [np.zeros([side.stop - side.start for side in box], dtype) for box in boxes]
        if source.alpha and not errors:
            results[-1] = _opacity(held.planes[-1], factor, depth)[boxes[-1]]
        solve = ShotSolver(
            source, self.method, self.degradation, self.settings.strength, found.brightness, depth, errors
        )
        self._restore_shots(solve, held, under, found, results)
        kept = relative(tile, enlarged(under, factor))
        results = [result[shrunk(kept, source.steps(c))] for c, result in enumerate(results)]
        return [np.sqrt(np.mean(np.square(results[: source.bright_channels]), axis=0))] if errors else results


def _opacity(plane: Array, factor: int, depth: Depth) -> Array:
    if factor == 1:
        return depth.converted(plane)
    scale = fit_scale([plane])
    return depth.rounded(interpolated(scale.apply(plane), factor), scale)
