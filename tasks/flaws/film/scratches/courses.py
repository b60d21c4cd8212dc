"""Telling a scratch from a pole or a wire, by its course across the picture.

A thing in the scene keeps step with what is beside it. It is faster by some factor if it is nearer, and
may have a steady speed of its own. A scratch wanders off that, or stands still while the scene goes by.
Little of either is proof if the line is long and lets the picture through, which no pole does.
"""

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Doubles

_IN_STEP, _CARRIED = 0.5, 3  # pixels: of one step from the scene's, and of three or more such steps in a row
_MURKY, _LONG = 0.3, 0.75  # how far the transparency may be from 1 in most frames; a share of the height
_NEARER = np.append(0, np.geomspace(0.8, 3, 15))  # the factors that are tried; what is at rest is no wanderer
_LAGS = 1, 2, 6  # steps: a jitter shows over the first, and a sway over the last
_WIRE = 0.6  # the transparency of the thinnest that shows
_PANNED, _LEAKED = 0.6, 0.1  # pixels; the share of a large thing's motion that gets into the dominant one
_MOSTLY, _OFTEN = 0.7, 0.85  # quantiles: of the strays from a course, and of the scene's leads


class Step(NamedTuple):
    """From one frame that shows a line to the next. Moves are in pixels to the right."""

    frames: int
    height: float  # of the line, as a share of the picture's
    transparency: float
    own: float
    left: float  # the move of that flank
    right: float
    dominant: float

    @property
    def stray(self) -> float:
        return min(abs(self.own - scene) for scene in (self.left, self.right, self.dominant))


class _Proof(NamedTuple):
    """What is too much for a thing in the scene. All but the first are in pixels."""

    seen: float  # heights of the picture, in all frames together
    astray: float
    by_chance: float  # is added to that, over the heights that were seen
    left_behind: float


_OF_TRANSPARENT, _OF_OPAQUE = _Proof(6, 0.2, 1.5, 0.6), _Proof(9, 0.35, 3.5, 1.8)


def is_scratch(steps: list[Step]) -> bool:
    if (seen := sum(step.height for step in steps)) < _OF_TRANSPARENT.seen:
        return False
    clear = sum(abs(step.transparency - 1) < _MURKY and step.height > _LONG for step in steps)
    proof = _OF_TRANSPARENT if 2 * clear > len(steps) else _OF_OPAQUE
    if seen < proof.seen:
        return False
    course = Step(*np.cumsum(np.insert(steps, 0, 0, axis=0), 0).T)
    times, own = np.asarray(course.frames), np.asarray(course.own)
    scenes = np.array([course.left, course.right, course.dominant])
    stray = max(_stray(times, own, scenes, lag) for lag in _LAGS)
    if stray > proof.astray + proof.by_chance / seen:
        return True
    # How much more than twice as far as the line each has moved, between any two frames.
    leads = np.abs(scenes[:, None] - scenes[:, :, None]) - 2 * np.abs(own - own[:, None])
    most, dominant = np.quantile([np.median(leads, 0), leads[-1]], _OFTEN, axis=(1, 2))
    # Unless the camera pans, a line that hides what goes by is a pole with life behind it.
    hides = np.median([step.transparency for step in steps]) < _WIRE
    return bool(most > proof.left_behind and (not hides or dominant - _LEAKED * most > _PANNED))


def carried(steps: Mapping[int, Step]) -> Iterator[int]:
    """The frames in which a track was on a line of the scene, before or after it met a scratch.

    `steps` are by the frames that they lead to.
    """
    for in_step, run in groupby(steps, lambda t: steps[t].stray < _IN_STEP):
        times = list(run)
        if in_step and len(times) >= _CARRIED and abs(sum(steps[t].own for t in times)) > _CARRIED:
            yield from range(times[0] - steps[times[0]].frames, times[-1] + 1)


def _stray(times: Doubles, own: Doubles, scenes: Doubles, lag: int) -> float:
    """How far a line strays within `lag` steps from the course that explains it best, as if over two."""
    if 3 * lag > len(times):
        return 0.0
    offsets = own - _NEARER[:, None, None] * scenes
    strays, spans = offsets[..., lag:] - offsets[..., :-lag], times[lag:] - times[:-lag]
    strays -= spans * np.median(strays / spans, -1, keepdims=True)
    return float(np.quantile(np.abs(strays), _MOSTLY, axis=-1).min() * (2 / lag) ** 0.5)
