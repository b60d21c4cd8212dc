"""Which samples to believe, given an estimate of the picture and the share of impulses.

Frames are stabilized, so their noise has a variance of 1, and the impulses' values are stabilized with them.
"""

import math
from dataclasses import astuple

import numpy as np

from clearstack.tasks.completion.points import glowing_points
from clearstack.tasks.estimation.impulses import around, local_deviation
from clearstack.tasks.kernels.jit import Flags, Floats, kernel
from clearstack.tasks.noise.model import Impulses
from clearstack.tasks.patches.tracks import Motion
from clearstack.tasks.registration.motion import aligned

_FULL = 255  # trust is kept in bytes
_ALIKE = 2.5
_BY_CHANCE = 4e-6  # the share of all pixels at which impulses may pass for an object
_COMPANIONS = 10  # eight neighbours in the frame, and one in each frame beside it


class Trust:
    """The probability that each sample of some frames is neither missing nor an impulse.

    It works a frame at a time, which keeps the memory small and in cache.
    """

    def __init__(
        self, frames: Floats, missing: Flags, median: Floats, motion: Motion, impulses: Impulses
    ) -> None:
        self._frames, self._impulses, self._settled = frames, impulses, missing.copy()
        self._weights = np.where(missing, np.uint8(0), np.uint8(_FULL))
        for t, frame in enumerate(frames if impulses.share else []):
            inside = (frame != impulses.low) & (frame != impulses.high) & ~missing[t]
            self._judge(t, median[t], np.square(np.float32(1.3) * local_deviation(frame, inside).clip(1)))
            real = in_company(frames, t, (self._weights[t] < _FULL / 2) & ~missing[t], motion, impulses)
            real |= glowing_points(frame, median[t], missing[t], impulses)
            self._weights[t][real & ~missing[t]] = _FULL
            self._settled[t] |= real

    @property
    def doubted(self) -> Flags:
        return self._weights < _FULL / 2

    def misfit(self, estimate: Floats) -> float:
        """The root mean square distance of the trusted samples from an estimate."""
        squares = sum(
            float(np.sum(self._at(t) * np.square(frame - estimate[t])))
            for t, frame in enumerate(self._frames)
        )
        return math.sqrt(squares / max(int(self._weights.sum()) / _FULL, 1))

    def blend(self, estimate: Floats, boost: float, out: Floats) -> Floats:
        """From the estimate towards each sample, as far as that is trusted."""
        for t, frame in enumerate(self._frames):
            np.add(estimate[t], self._at(t, boost) * (frame - estimate[t]), out=out[t])
        return out

    def revise(self, estimate: Floats) -> None:
        """Judge each sample by how far it strays, against how far its trusted neighbours do."""
        for t, frame in enumerate(self._frames if self._impulses.share else []):
            weights = self._at(t)
            variances = _box(weights * np.square(frame - estimate[t])) / _box(weights).clip(0.05)
            self._judge(t, estimate[t], variances.clip(1))

    def _at(self, t: int, boost: float = 1) -> Floats:
        return np.asarray(self._weights[t] * np.float32(boost / _FULL))

    def _judge(self, t: int, estimate: Floats, variances: Floats) -> None:
        beliefs = belief(self._frames[t], estimate, variances, self._impulses)
        np.copyto(self._weights[t], beliefs * _FULL + 0.5, "unsafe", ~self._settled[t])


def _box(frame: Floats) -> Floats:
    """The means of 7x7 boxes."""
    import cv2

    return np.asarray(cv2.blur(frame, (7, 7)), np.float32)


def belief(frame: Floats, estimate: Floats, variances: Floats, impulses: Impulses) -> Floats:
    """The probability that each sample is no impulse, if it strays from the estimate by these variances."""
    out, (pepper, salt, random, low, high) = np.empty_like(frame), astuple(impulses)
    _believe(frame.ravel(), estimate.ravel(), variances.ravel(), pepper, salt, random, low, high, out.ravel())
    return out


@kernel
def _believe(
    frames: Floats,
    estimate: Floats,
    variances: Floats,
    pepper: float,
    salt: float,
    random: float,
    low: float,
    high: float,
    out: Floats,
) -> None:
    honest, density = 1 - pepper - salt - random, random / (high - low)
    for at in range(len(frames)):
        value, deviation = frames[at], math.sqrt(variances[at])
        away = (value - estimate[at]) / deviation
        if value in (low, high):  # all that was clipped lands here too
            own = honest * math.erfc((away if value == high else -away) / math.sqrt(2)) / 2
            out[at] = own / (own + (salt if value == high else pepper) + random / 256 + 1e-30)
            if not (salt if value == high else pepper) + random:
                out[at] = 1
        elif random:
            own = honest * math.exp(-away * away / 2) / (math.sqrt(2 * math.pi) * deviation)
            out[at] = own / (own + density)
        else:
            out[at] = 1


def in_company(frames: Floats, t: int, doubted: Flags, motion: Motion, impulses: Impulses) -> Flags:
    """The doubted samples with more neighbours like them than chance gives: highlights and objects."""
    stray = impulses.random * min(2 * _ALIKE / (impulses.high - impulses.low), 1)
    between = _enough(impulses.random, stray)
    below, above = (_enough(share + stray, share + stray) for share in (impulses.pepper, impulses.salt))
    frame = frames[t]
    alike = [np.abs(neighbour - frame) < _ALIKE for neighbour in around(frame)]
    beside = [np.abs(aligned(frames, motion, t, backward) - frame) < _ALIKE for backward in range(2)]
    needed = np.where(
        frame < impulses.low + _ALIKE, below, np.where(frame > impulses.high - _ALIKE, above, between)
    )
    cores = doubted & (np.sum(alike + beside, axis=0, dtype=np.uint8) >= needed)
    rims = (near == 1 for near in around(cores.astype(np.float32)))
    return np.asarray(cores | np.any([rim & same for rim, same in zip(rims, alike, strict=True)], axis=0))


def _enough(share: float, chance: float) -> int:
    tail = 0.0
    for count in range(_COMPANIONS, 0, -1):
        tail += math.comb(_COMPANIONS, count) * chance**count * (1 - chance) ** (_COMPANIONS - count)
        if share * tail > _BY_CHANCE:
            return min(count + 1, 8)
    return 1
