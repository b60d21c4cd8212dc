"""`fuse`: a tile averages the shots that fit, one at a time, and filters the noise that is left."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from clearstack.recipes.filtering.chains import Place
from clearstack.recipes.filtering.presets import AFTER_AVERAGING, PRESETS
from clearstack.recipes.filtering.shot_filter import ShotFilter
from clearstack.recipes.recipe import Findings, Recipe
from clearstack.settings.depth import Depth, choose_depth
from clearstack.settings.noise_model import name_impulses
from clearstack.settings.verbs import Fuse, Hints
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.layout import Box, Layout, Planes, relative
from clearstack.storage.model.stack import Reader
from clearstack.survey import bursts
from clearstack.survey.bursts import Burst
from clearstack.survey.flaws.amounts import amounts_of
from clearstack.survey.flaws.finding import Search
from clearstack.survey.flaws.marks import marks_of
from clearstack.tasks.burst.hybrid import weighted_mean
from clearstack.tasks.burst.resampling import sharpened
from clearstack.tasks.noise.levels import block_means
from clearstack.tasks.noise.model import Impulses

_HALO = 32
_RESAMPLED = 0.85  # what is left of the noise's deviation


@dataclass(frozen=True)
class Fusing(Recipe):
    """Makes one picture of the shots' size from a clip whose frames are the shots of a burst."""

    settings: Fuse

    action = "fused"
    halo = (0, _HALO, _HALO)

    def __post_init__(self) -> None:
        source, reference = self.source, self.settings.reference
        super().__post_init__()
        if reference is not None and reference >= source.length:
            raise ValueError(f"there is no shot {reference}: give a reference from 0 to {source.length - 1}")
        if min(source.height, source.width) < 2:
            raise ValueError(f"the shots are {source.width}x{source.height}: give pictures with two axes")

    @property
    def depth(self) -> Depth:
        return choose_depth(self.source, self.settings.bits)

    @property
    def _picture(self) -> Layout:
        """One picture like the shots."""
        return replace(self.source, length=1, axes=self.source.axes.replace("t", ""), interlaced=False)

    @property
    def layout(self) -> Layout:
        return self.depth.layout_of(self._picture)

    @property
    def bytes_per_pixel(self) -> float:
        return 120 + 50 * self.source.channels

    @property
    def survey_bytes(self) -> int:
        return max(bursts.peak_bytes(self.source), Search(self.settings.repair).peak_bytes(self.source))

    @property
    def core_seconds(self) -> float:
        source = self.source
        return source.height * source.width * source.channels * (1e-6 + 1.5e-7 * source.length)

    def footprint(self, window: Box) -> Box:
        """A shot may have moved anywhere."""
        return self.source.box

    def describe(self, clip: Clip) -> Clip:
        if self.layout.axes == clip.layout.axes:
            return self.depth.describe(replace(clip, layout=self._picture))
        one = Clip(self._picture, clip.frames, notes=clip.notes, photo=clip.photo)
        return self.depth.describe(replace(one, originals=clip.originals, aspect=clip.aspect))

    def survey(self, read: Reader, frames: slice) -> Burst:
        source, hints = self.source, Hints(repair=self.settings.repair)
        flaws = Search(hints.repair).find(read, source, source.box[0])
        burst = bursts.survey_burst(flaws.reader(read, source), source, self.settings.reference, hints)
        return burst._replace(flaws=flaws)

    def restore(self, read: Reader, window: Box, tile: Box, found: Burst) -> Planes:
        read = found.flaws.reader(read, self.source)
        others = (
            found.registered(read, self.source, n, window[1:]) for n in found.shots if n != found.reference
        )
        mean, variances = weighted_mean(
            found.picture(read, found.reference, window[1:]),
            (shot for shot in others if shot),
            partial(bursts.stabilized, found.stabilizers()),
            found.usual,
        )
        chains = PRESETS[self.settings.preset]
        noises, factors, count = found.noise.channels, None, len(found.shots)
        if count > 1:
            chains = chains._replace(picture=AFTER_AVERAGING.get(self.settings.preset, chains.picture))
            mean = sharpened(mean, 1 - variances)
            gain = count**-0.5 * _RESAMPLED
            noises = tuple(
                replace(n.louder(gain), impulses=Impulses(), clipped_below=None, clipped_above=None, skew=0.0)
                for n in noises
            )
            factors = np.sqrt(count * block_means(np.pad(variances, (0, 7), "edge")[None]))
        denoise = ShotFilter(self._picture, chains, self.settings.strength, factors=factors)
        place, results = Place(relative(tile, window), (0, window[1].start, window[2].start)), []
        for channels in self.layout.channel_sets:
            planes = [mean[None, ..., c] for c in channels]
            results += denoise(planes, [noises[c] for c in channels], found.noise.opponents, place)
        if self.source.alpha:
            opacity = read((slice(found.reference, found.reference + 1), *tile[1:]))[-1]
            results.append(found.scale.apply(opacity))
        return [self.depth.rounded(plane, found.scale) for plane in results]

    def findings(self, found: Burst) -> Findings:
        channels = tuple(noise.mapped(found.scale.unit, found.scale.offset) for noise in found.noise.channels)
        repairs = name_impulses(channels) if len(found.shots) == 1 else ()
        noise, amounts = (
            replace(found.noise, channels=channels),
            amounts_of(found.flaws, 1, self.source.height),
        )
        marks = (
            marks_of(found.flaws, self.source, range(found.reference, found.reference + 1))
            if amounts
            else None
        )
        return Findings(noise, found.reference, found.left_out, repairs, amounts=amounts, marks=marks)
