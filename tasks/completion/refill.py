"""Low-rank completion by refilling: unreliable samples take the estimate, and the groups are filtered again.

After Barzigar, "Image and Video Enhancement Using Sparse Coding, Belief Propagation and Matrix
Completion", chapter 3, but a sample is judged once, against the estimate from all of its groups.
The first rounds filter as if the noise were strong, which wipes out the errors of the first guess.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from clearstack.tasks.completion.reliability import Trust
from clearstack.tasks.filters.lowrank import low_rank
from clearstack.tasks.filters.shrinkage import threshold
from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.noise.model import Impulses
from clearstack.tasks.patches.grain import WHITE
from clearstack.tasks.patches.matching import ON_NOISE, ON_PILOT, match
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.median import adaptive_median
from clearstack.tasks.registration.motion import estimate_motion

BYTES_PER_SAMPLE = 27  # the estimate, the refilled frames, the trust, a canvas and the groups
_SPARSE = 0.005  # with fewer impulses than this, only the groups around them are filtered


class _Schedule(NamedTuple):
    rough: int  # rounds of thresholding
    fine: int  # then of the low-rank filter
    start: float  # the level of noise assumed at first, in misfits of the median
    fall: float  # and the factor by which it falls


_IMPULSES, _HOLES, _GUESSES = _Schedule(3, 2, 2.2, 16), _Schedule(12, 4, 3, 6), _Schedule(0, 2, 5, 2)
_NEAR_GUESSES = ON_PILOT._replace(per_frame=2, skip=2)
_fine_filter = partial(low_rank, variance=1.5, rank=40, floor=0.07)
_IN_A_PICTURE = ON_NOISE._replace(home=(5, 3), step=4, size=16), ON_PILOT._replace(home=(7, 4), step=4)


def refill(frames: Floats, impulses: Impulses, origin: tuple[int, ...]) -> Floats:
    """Replace the impulses and the NaNs in stabilized `frames`, in place. The other noise stays.

    The frames start at `origin` in their clip.
    """
    missing = np.isnan(frames)
    fill(frames, missing)
    estimate = adaptive_median(frames, everywhere=True)
    motion = estimate_motion(estimate)
    trust = Trust(frames, missing, estimate, motion, impulses)
    np.copyto(estimate, frames, where=missing)

    schedule = _IMPULSES if impulses.share else _HOLES
    rough, fine = (ON_NOISE, ON_PILOT) if len(frames) > 1 else _IN_A_PICTURE
    start = max(schedule.start * trust.misfit(estimate), 1)
    refilled = np.empty_like(frames)
    for number, level in enumerate(
        np.geomspace(start, max(start / schedule.fall, 1), schedule.rough + schedule.fine)
    ):
        # The trusted samples speak for the others too, so the estimate moves at its full pace.
        boost = 1 / (1 - impulses.share) if number else 1
        trust.blend(estimate, boost, refilled)
        grain = WHITE.louder(level * boost**0.5)
        wanted: Flags | None = trust.doubted if impulses.share < _SPARSE else None
        if number < schedule.rough:
            del estimate
            groups = match(refilled, motion, rough, grain, origin=origin, wanted=wanted)
            estimate = threshold(refilled, refilled, groups, grain, level=3.1)
        else:
            groups = match(estimate, motion, fine, grain, origin=origin, wanted=wanted)
            estimate = _fine_filter(refilled, estimate, groups, grain)
        trust.revise(estimate)
    return trust.blend(estimate, 1, frames)


def refine(frames: Floats, guessed: Flags, origin: tuple[int, ...]) -> Floats:
    """Complete the `guessed` samples of stabilized `frames`, in place.

    They start near the truth, so one search and a few rounds do, on the groups around them alone.
    """
    at, search = np.flatnonzero(guessed), _NEAR_GUESSES if len(frames) > 1 else _IN_A_PICTURE[1]
    # A guess errs by about the detail around it.
    detail = np.sqrt(np.mean(np.square(frames.take(at + 2, mode="clip") - frames.take(at - 2, mode="clip"))))
    start = max(float(detail), _GUESSES.start)
    groups = match(
        frames, estimate_motion(frames), search, WHITE.louder(start / 2), origin=origin, wanted=guessed
    )
    for level in np.geomspace(start, start / _GUESSES.fall, _GUESSES.fine):
        frames.put(at, _fine_filter(frames, frames, groups, WHITE.louder(level)).take(at))
    return frames
