"""Running a chain of passes, each of which groups patches and filters the groups."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from clearstack.storage.model.layout import Array, Box, Layout, shrunk
from clearstack.tasks.filters.light import keep_means
from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.noise.component import ComponentNoise
from clearstack.tasks.patches.grain import WHITE, Grain
from clearstack.tasks.patches.matching import SMALLEST_FRAME, Groups, Search, match
from clearstack.tasks.patches.tracks import Motion, no_motion
from clearstack.tasks.patches.whitening import whitened
from clearstack.tasks.pixels.shrinking import shrink
from clearstack.tasks.registration.motion import estimate_motion

_RIM = (2, 8, 8)  # of a window: the last search reads it, but places references there only near the core
_NEAR = (4, 8, 8)


class Pass(NamedTuple):
    """One round of denoising: a search that forms groups of patches, and a filter for the groups."""

    search: Search | None  # on the pilot; None keeps the groups of the pass before
    filter: Callable[[Floats, Floats, Groups, Grain], Floats]  # of the noisy plane, and of the pilot


Chain = tuple[Pass, ...]


class Place(NamedTuple):
    """Where the frames of one shot lie in their tile and their clip."""

    core: Box  # the box of the frames whose result is kept
    origin: tuple[int, int, int]  # where the frames start in their clip
    guessed: Sequence[Flags] = ()  # for each plane: where it had a flaw, and has only a first guess

    def shrunk(self, steps: tuple[int, int]) -> "Place":
        t, y, x = self.origin
        return Place(shrunk(self.core, steps), (t, y // steps[0], x // steps[1]))


def run_chain(
    chain: Chain,
    components: list[Floats],
    noises: Sequence[ComponentNoise | None],
    place: Place,
    layout: Layout,
) -> None:
    """Denoise stabilized components (t, y, x), in the list itself. The luma finds the groups for all."""
    luma = estimate = padded(components[0])
    motion, subsampling = no_motion(len(luma)) if layout.slices else estimate_motion(luma), layout.subsampling
    grain = noises[0].grain(luma, motion) if noises[0] else WHITE
    outside = noises[0].outside if noises[0] and len(noises) == 1 else None
    groupings: list[Groups] = []
    for number, step in enumerate(chain):
        groups = _group(chain, number, estimate, grain, motion, place, outside) or groupings[-1]
        groupings = [*groupings, groups] if len(components) > 1 else [groups]
        estimate = step.filter(luma, estimate, groups, grain) if noises[0] else luma
    if subsampling != (1, 1):
        # Such chroma has other patches, which are matched on the clean luma at their size.
        (down, across), shape, groupings = subsampling, components[1].shape, []
        guide = padded(shrink(estimate, down, across)[:, : shape[1], : shape[2]], shape)
        motion, place = motion.scaled(1 / down, 1 / across), place.shrunk(subsampling)
        even = WHITE.louder(grain.level)
        for number in range(len(chain)):
            groupings.append(_group(chain, number, guide, even, motion, place) or groupings[-1])
        del guide
    components[0] = cropped(_finished(luma, estimate, noises[0]), components[0].shape)
    del luma
    for channel, noise in enumerate(noises[1:], 1):
        if noise:
            estimate = noisy = padded(components[channel])
            grain = noise.grain(noisy, motion)
            for step, groups in zip(chain, groupings, strict=True):
                estimate = step.filter(noisy, estimate, groups, grain)
            components[channel] = cropped(_finished(noisy, estimate, noise), components[channel].shape)


def _finished(noisy: Floats, estimate: Floats, noise: ComponentNoise | None) -> Floats:
    return keep_means(noisy, estimate) if noise and noise.model.skew else estimate


def _group(
    chain: Chain,
    number: int,
    guide: Floats,
    grain: Grain,
    motion: Motion,
    place: Place,
    outside: Flags | None = None,
) -> Groups | None:
    """Match the groups of one pass, or return None if it keeps the last. The last search skips the rim."""
    search = chain[number].search
    if search is None:
        return None
    if search.dither or (
        number == 0 and (len(guide) > 1 or grain.turns)
    ):  # the searches that coarse noise would mislead
        guide = whitened(guide, grain)
    wanted = ~outside if outside is not None and outside.shape == guide.shape else None
    if any(step.search for step in chain[number + 1 :]):
        return match(guide, motion, search, grain, origin=place.origin, wanted=wanted)
    within = tuple(
        slice(max(min(side.start - near, rim), 0), max(side.stop + near, size - rim))
        for side, size, near, rim in zip(place.core, guide.shape, _NEAR, _RIM, strict=True)
    )
    return match(guide, motion, search, grain, within, place.origin, wanted)


def padded(plane: Array, shape: tuple[int, ...] | None = None) -> Array:
    """Mirror a plane out to `shape`, and to the least size that can be searched."""
    wanted = (shape or plane.shape)[1:]
    missing = [max(want, SMALLEST_FRAME) - have for want, have in zip(wanted, plane.shape[1:], strict=True)]
    if not any(missing):
        return np.ascontiguousarray(plane)
    return np.ascontiguousarray(np.pad(plane, [(0, 0), (0, missing[0]), (0, missing[1])], mode="symmetric"))


def cropped(plane: Floats, shape: tuple[int, ...]) -> Floats:
    return plane[:, : shape[1], : shape[2]]
