"""The denoising recipe: registration, then the passes of a preset, on one tile."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clearstack.channels import channel_sets, fields, from_components, to_components
from clearstack.presets import PRESETS, Pass
from clearstack.settings import Settings
from clearstack.storage.layout import Box, Layout, Planes, array_layout, relative, shrunk
from clearstack.survey import Reader, Survey, survey
from clearstack.tasks import aggregation
from clearstack.tasks.jit import Floats
from clearstack.tasks.matching import SMALLEST_FRAME, Groups, match
from clearstack.tasks.registration.motion import Motion, estimate_motion, shrink
from clearstack.tasks.scaling import fit_scale

_RIM = (2, 8, 8)  # of a window: the last search reads it, but places references there only near the core
_NEAR = (4, 8, 8)
_FAINTEST = 1e-4  # noise under this, on a scale of 256 or more, is lost in float32


class _Place(NamedTuple):
    core: Box
    origin: tuple[int, int, int]


@dataclass(frozen=True)
class Denoising:
    layout: Layout
    settings: Settings

    @property
    def passes(self) -> tuple[Pass, ...]:
        return PRESETS[self.settings.preset].passes

    @property
    def halo(self) -> tuple[int, int, int]:
        frames, rows, columns = PRESETS[self.settings.preset].halo
        return frames, rows * len(fields(self.layout)), columns

    @property
    def bytes_per_pixel(self) -> float:
        """At the peak: the window as read and as floats, an estimate, a canvas, the groups and the result."""
        layout = self.layout
        floats = 4 * (layout.samples_per_pixel if layout.colour in ("rgb", "yuv") else 1)
        groups = sum(step.search.bytes_per_sample for step in self.passes if step.search)
        filtering = floats + 4 + aggregation.BYTES_PER_SAMPLE + groups
        mixing = 2.5 * floats if layout.colour == "rgb" else 0
        return 2 * layout.bytes_per_pixel + max(filtering, mixing) / len(fields(layout))

    def warm_up(self) -> None:
        noise = np.random.default_rng(0).integers(0, 256, (4, 32, 32), np.uint8)
        small = Denoising(array_layout(noise.shape, noise.dtype), self.settings)
        box = small.layout.box
        small.restore([noise], box, box, small.survey(lambda part: [noise[part]], box[0]))

    def survey(self, read: Reader, frames: slice) -> Survey:
        return survey(read, self.layout, frames, self.settings.sigma)

    def restore(self, planes: Planes, window: Box, tile: Box, found: Survey) -> Planes:
        """Each shot of each field is filtered alone."""
        layout, count = self.layout, len(fields(self.layout))
        start, core = window[0].start, relative(tile, window)
        results = [plane[shrunk(core, layout.steps(c))].copy() for c, plane in enumerate(planes)]
        for parity, (rows, shots) in enumerate(zip(fields(layout), found.shots, strict=True)):
            for shot in shots:
                first, last = max(shot.start - start, 0), shot.stop - start
                kept = slice(max(first, core[0].start), min(last, core[0].stop))
                if kept.start >= kept.stop:
                    continue
                ys = slice(core[1].start // count, (core[1].stop - parity + count - 1) // count)
                origin = start + first, window[1].start // count, window[2].start
                box = _Place((slice(kept.start - first, kept.stop - first), ys, core[2]), origin)
                for channels in channel_sets(layout):
                    noisy = [planes[c][first:last, rows] for c in channels]
                    clean = self._restore_shot(noisy, [shot.sigmas[c] for c in channels], box)
                    for channel, plane in zip(channels, clean, strict=False):
                        place = results[channel][kept.start - core[0].start : kept.stop - core[0].start, rows]
                        place[:, : plane.shape[1]] = plane[:, : place.shape[1]]
        return results

    def _restore_shot(self, planes: Planes, sigmas: Sequence[float], place: _Place) -> Planes:
        """Nothing, where there is no noise to remove."""
        scale = fit_scale(planes)
        levels = [sigma / scale.unit if sigma / scale.unit > _FAINTEST else 0.0 for sigma in sigmas]
        if not any(levels) or not all(plane.size for plane in planes):
            return []
        components = to_components(planes, self.layout, scale)
        self._filter(components, levels, place)
        cores = [plane[shrunk(place.core, self.layout.steps(c))] for c, plane in enumerate(components)]
        return from_components(cores, self.layout, scale, planes[0])

    def _filter(self, components: list[Floats], levels: Sequence[float], place: _Place) -> None:
        """Filter in place. The luma finds the groups, and the chroma follows it."""
        unit = levels[0] or max(levels)
        luma = _in_noise_units(components[0], unit)
        motion = estimate_motion(luma)
        groupings: list[Groups] = []
        estimate = luma
        for number, step in enumerate(self.passes):
            groupings.append(self._group(number, estimate, motion, place) or groupings[-1])
            estimate = step.filter(luma, estimate, groupings[-1]) if levels[0] else luma
        if self.layout.subsampling != (1, 1):
            groupings = self._group_for_chroma(estimate, components[1].shape, motion, place)
        components[0] = _in_data_units(estimate, unit, components[0].shape)
        del luma
        for channel, level in enumerate(levels[1:], 1):
            if level:
                estimate = noisy = _in_noise_units(components[channel], level)
                for step, groups in zip(self.passes, groupings, strict=True):
                    estimate = step.filter(noisy, estimate, groups)
                components[channel] = _in_data_units(estimate, level, components[channel].shape)

    def _group(self, number: int, guide: Floats, motion: Motion, place: _Place) -> Groups | None:
        """An estimate that a later search reads must fill the window. The last can spare its rim."""
        search = self.passes[number].search
        if search is None:
            return None
        if any(step.search for step in self.passes[number + 1 :]):
            return match(guide, motion, search, origin=place.origin)
        within = tuple(
            slice(max(min(side.start - near, rim), 0), max(side.stop + near, size - rim))
            for side, size, near, rim in zip(place.core, guide.shape, _NEAR, _RIM, strict=True)
        )
        return match(guide, motion, search, within, place.origin)

    def _group_for_chroma(
        self, luma: Floats, shape: tuple[int, ...], motion: Motion, place: _Place
    ) -> list[Groups]:
        """Subsampled chroma has other patches, which are matched on the clean luma at their own size."""
        down, across = self.layout.subsampling
        guide = _padded(shrink(luma, down, across)[:, : shape[1], : shape[2]], shape)
        motion, (t, y, x) = motion.scaled(1 / down, 1 / across), place.origin
        place = _Place(shrunk(place.core, (down, across)), (t, y // down, x // across))
        groupings: list[Groups] = []
        for number in range(len(self.passes)):
            groupings.append(self._group(number, guide, motion, place) or groupings[-1])
        return groupings


def _padded(plane: Floats, shape: tuple[int, ...]) -> Floats:
    """Mirrored out to `shape`, and to the least size that can be searched."""
    missing = [
        max(want, SMALLEST_FRAME) - have for want, have in zip(shape[1:], plane.shape[1:], strict=True)
    ]
    if not any(missing):
        return np.ascontiguousarray(plane)
    return np.ascontiguousarray(np.pad(plane, [(0, 0), (0, missing[0]), (0, missing[1])], mode="symmetric"))


def _in_noise_units(plane: Floats, level: float) -> Floats:
    plane *= np.float32(1 / level)
    return _padded(plane, plane.shape)


def _in_data_units(plane: Floats, level: float, shape: tuple[int, ...]) -> Floats:
    plane *= np.float32(level)
    return plane[:, : shape[1], : shape[2]]
