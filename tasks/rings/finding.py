"""Finding the rings of some slices, which are read one at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.rings.centre import find_centres, refined
from clearstack.tasks.rings.circles import BINS, Circles
from clearstack.tasks.rings.detail import pooled_detail
from clearstack.tasks.rings.painting import Rings
from clearstack.tasks.rings.profiles import Profile, Profiler, common_profile
from clearstack.tasks.rings.seams import fitted_seam, with_seam
from clearstack.tasks.rings.sectors import roundness
from clearstack.tasks.rings.separation import Parts, separate

SMALLEST = 24  # pixels, of a slice's sides
_RUNS = 3  # of slices, whose detail is pooled
_ROUND, _ALONE = 5.0, 5.5  # deviations, of a ring among others and of one without
_MANY = 10  # radii that are nearly round enough
_HALO = 6  # pixels beyond a solid's margin, in which its detail or its ringing may still show
_AXIS = 5  # pixels, within which a spot proves nothing


class _Slices(NamedTuple):
    frame: Callable[[int], Floats]
    runs: list[list[int]]
    shape: tuple[int, ...]
    blank: float  # the value that much of the border has, or NaN
    span: float  # of nearly all other values

    def detail(self, run: Sequence[int]) -> list[Floats]:
        known = (np.where(one == self.blank, np.float32(np.nan), one) for one in map(self.frame, run))
        return pooled_detail(known, self.span)


class _Suspect(NamedTuple):
    """A centre around which something is round."""

    circles: Circles
    roundness: Floats  # (run, radius)


def peak_bytes(slices: int, height: int, width: int) -> int:
    """The details and the work on one slice; the pairs of pixels and the votes; all slices' profiles."""
    return 50 * height * width + (40 << 20) + (slices * 200 + 5000) * BINS * int(math.hypot(height, width))


def find_rings(frame: Callable[[int], Floats], count: int, pixel: tuple[float, float]) -> Rings | None:
    """The rings of `count` slices, if there surely are any. `frame` gives one, with NaN for missing."""
    runs = [run.tolist() for run in np.array_split(np.arange(count), min(_RUNS, -(-count // 4)))]
    some = np.unique(np.linspace(0, count - 1, 5).astype(int)).tolist()
    slices = _Slices(frame, runs, *_shape_blank_and_span([frame(number) for number in some]))
    tried = [_tried(slices, suspect) for suspect in _suspects(slices, pixel)] if slices.span else []
    # A patient's table is round too, about a place far outside the slice.
    tried.sort(key=lambda one: (one[1].circles.radii_within(slices.shape)[0] > 0, -one[0]))
    return next(filter(None, (_proven(slices, suspect) for _, suspect in tried)), None)


def _proven(slices: _Slices, suspect: _Suspect) -> Rings | None:
    (frame, runs, shape, blank, span), (circles, scores) = slices, suspect
    profiler = Profiler(circles, shape, blank, span)
    parts = _parts([profiler.measure(frame(number)) for run in runs for number in run], span)
    proofs = (_proof([parts[n] for n in run], own) for run, own in zip(runs, scores, strict=True))
    if not any(proof[max(_AXIS - profiler.inner, 0) :].any() for proof in proofs):
        return None
    profiles = np.array([own.rings / span for own in parts], np.float16)
    return Rings(circles, profiler.inner, profiles, span, blank)


def _shape_blank_and_span(frames: Sequence[Floats]) -> tuple[tuple[int, ...], float, float]:
    border = np.concatenate([edge for one in frames for edge in (one[0], one[-1], one[:, 0], one[:, -1])])
    values, counts = np.unique(border, return_counts=True)
    blank = float(values[counts.argmax()]) if counts.max() > 0.2 * len(border) else math.nan
    step = 1 + max(frames[0].shape) // 300
    some = np.stack([one[::step, ::step] for one in frames])
    known = some[(some != blank) & ~np.isnan(some)]
    return frames[0].shape, blank, float(np.ptp(np.quantile(known, [0.002, 0.998]))) if len(known) else 0.0


def _suspects(slices: _Slices, pixel: tuple[float, float]) -> Iterator[_Suspect]:
    details = list(map(slices.detail, slices.runs))
    # Rings that persist add up over all runs, where the object does not.
    together = [np.sum([own[0] for own in details], 0), *(one for own in details for one in own[1:])]
    for centre in find_centres(together, pixel):
        circles = with_seam(together, centre)
        circles = circles if circles.seam is None else refined(together, circles, 1)
        scores = np.array([roundness(own, circles).max(0) for own in details])
        many = (scores > _ROUND - 1).sum(1).max() >= _MANY
        if scores.max() > (_ROUND if many else _ALONE):
            yield _Suspect(circles, scores)


def _tried(slices: _Slices, suspect: _Suspect) -> tuple[float, _Suspect]:
    """From one slice: how much is round and yet not the object, and the suspect with its seam fitted."""
    circles, run = suspect.circles, int(np.square(suspect.roundness).sum(1).argmax())
    number = slices.runs[run][0]
    profiler = Profiler(circles, slices.shape, slices.blank, slices.span)
    parts = separate(profiler.measure(slices.frame(number)), slices.span)
    if circles.seam is not None:
        circles = fitted_seam(slices.detail([number])[0], circles, profiler.inner, parts.rings)
    scores = suspect.roundness[run] * ~_near_solids([parts])
    return float(np.square(scores[scores > _ROUND / 2]).sum()), suspect._replace(circles=circles)


def _parts(profiles: Sequence[Profile], span: float) -> list[Parts]:
    """Rings that persist are far better known from all slices together, so they are taken out first."""
    shared = separate(common_profile(profiles), span)
    if len(profiles) == 1:
        return [shared]
    parts = (separate(own._replace(values=own.values - shared.rings), span) for own in profiles)
    return [
        Parts(rings + shared.rings * ~solid.repeat(BINS, -1), solid, clear | shared.clear)
        for rings, solid, clear in parts
    ]


def _proof(parts: Sequence[Parts], scores: Floats) -> Flags:
    """The radii at which a ring is clear in a profile, all round in the detail, and not the object."""
    clear = ndimage.maximum_filter1d(np.any([own.clear for own in parts], (0, 1)), 3)
    return np.asarray(clear & (scores > _ROUND) & ~_near_solids(parts))


def _near_solids(parts: Sequence[Parts]) -> Flags:
    return np.asarray(ndimage.maximum_filter1d(np.any([own.solid for own in parts], (0, 1)), 2 * _HALO + 1))
