"""`denoise`, by a preset or by a published chain of passes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clearstack.recipes.by_shots import ShotRecipe
from clearstack.recipes.filtering.chains import Place
from clearstack.recipes.filtering.presets import COMPLETION_BY_SCOBEP, PRESETS, Chains
from clearstack.recipes.filtering.shot_filter import ShotFilter
from clearstack.settings.noise_model import NoiseModel
from clearstack.settings.verbs import Denoise
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.layout import Box, Planes, pixels_in, relative, shrunk
from clearstack.storage.model.stack import Reader
from clearstack.survey.clips import typical
from clearstack.survey.flaws.sighting import sight
from clearstack.survey.slabs import Survey
from clearstack.tasks.completion import refill
from clearstack.tasks.noise import streaks
from clearstack.tasks.patches import aggregation

_GLANCED = 160  # rows


@dataclass(frozen=True)
class Denoising(ShotRecipe):
    """Filters each shot with a chain of passes. The result has the input's size."""

    settings: Denoise
    method: Chains | None = None  # in place of the preset's
    action = "denoised"

    @property
    def _chains(self) -> Chains:
        if self.settings.matcher == "scobep":
            return COMPLETION_BY_SCOBEP
        return self.method or PRESETS[self.settings.preset]

    @property
    def _shot_halo(self) -> tuple[int, int, int]:
        return self._chains.halo_for(self.source)

    @property
    def bytes_per_pixel(self) -> float:
        """At the peak: the window as read and as floats, the work on one plane, and the result."""
        layout = self.source
        chains = [self._chains.chain(layout, layout.length, lasting=lasting) for lasting in (False, True)]
        shared = layout.colour in ("rgb", "yuv")
        floats = 4 * (layout.samples_per_pixel if shared else 1)
        groups = [sorted(step.search.bytes_per_sample for step in chain if step.search) for chain in chains]
        filtering = 7 + aggregation.BYTES_PER_SAMPLE + max(sum(own if shared else own[-2:]) for own in groups)
        mixing = 1.5 * floats if layout.colour == "rgb" else 0
        if layout.length == 1:  # the coarse scales of a photo, or the streaks of a slice
            filtering = filtering + 0.75 * floats if shared else max(filtering, streaks.BYTES_PER_PIXEL_ALONE)
        work = floats + max(filtering, mixing, refill.BYTES_PER_SAMPLE)
        return 2 * layout.bytes_per_pixel + work / len(layout.fields) + self._bytes_for_depth

    @property
    def core_seconds(self) -> float:
        layout, chains = self.source, self._chains
        rate = chains.volume_rate if layout.slices else chains.rate if layout.length > 1 else chains.rate / 8
        return pixels_in(layout.box) * layout.samples_per_pixel / rate

    def warm_up(self) -> None:
        noise = np.random.default_rng(0).integers(0, 256, (4, 32, 32), np.uint8)
        layout = array_layout(noise.shape, noise.dtype, "volume" if self.source.slices else None)
        Denoising(layout, Denoise(), self._chains).restore_whole(noise)

    @property
    def glances(self) -> bool:
        return self.source.kind == "video" and "none" not in self.settings.repair

    def sightings(self, read: Reader, found: Survey) -> Sequence[str]:
        frames = slice(found.frames.start, found.frames.stop)
        return sight(read, self.source, frames, _GLANCED, typical(found.shots[0]), self.settings.repair)

    def restore(self, read: Reader, window: Box, tile: Box, found: Survey) -> Planes:
        layout, depth, settings = self.source, self.depth, self.settings
        chroma, repairs = settings.chroma_strength, settings.hints.impulses != "none"
        denoise = ShotFilter(layout, self._chains, settings.strength, depth, chroma, repairs)

        def restore_shot(planes: Planes, channels: list[int], noise: NoiseModel, place: Place) -> Planes:
            return denoise(planes, [noise.channels[c] for c in channels], noise.opponents, place)

        held, core = self._read(read, window, found), relative(tile, window)
        results = [
            np.array(depth.converted(p[shrunk(core, layout.steps(c))])) for c, p in enumerate(held.planes)
        ]
        self._restore_shots(restore_shot, held, tile, found, results)
        return results
