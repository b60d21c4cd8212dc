"""Finding the centre of rings to a fraction of a pixel.

A wrong centre shifts the radial profile of each sector by its own amount. Aligning them corrects it.
"""

import math
from collections.abc import Sequence
from itertools import product

import cv2
import numpy as np
from scipy import fft

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.rings.circles import Circles
from clearstack.tasks.rings.sectors import cut
from clearstack.tasks.rings.votes import likely_centres

_GUESSES, _CENTRES = 6, 3
_AROUND = 2  # places to each side of the middle
_RIVAL = 0.25  # of the best agreement
_SECTORS = 32
# Neighbours share any edge, and opposite sectors need not share a ring.
_PARTNERS = np.array([2, 3, 5, 8, 11])
_REACH = 12  # pixels, of the first move
_DEPTH = 256  # pixels, of the radii that are aligned, unless the slice is large
_FINE = 8  # shifts in each pixel
_MOVES = 25  # along each axis


def find_centres(details: Sequence[Floats], pixel: tuple[float, float]) -> list[Circles]:
    """A few places, the likeliest first, around which the detail of some slices may be round."""
    height, width = details[0].shape
    # In a small or busy slice the votes go astray, so places around the middle are tried as well.
    offsets = np.arange(-_AROUND, _AROUND + 1) * 1.5 * _REACH
    middles = [((side - 1) / 2 + offsets).tolist() for side in (height, width)]
    around = (Circles(row, column, pixel) for row, column in product(*middles))
    together = [np.sum(details, 0)]
    starts = sorted((_aligned(together, guess, _REACH) for guess in around), reverse=True)[:_CENTRES]
    guesses = [circles for _, circles in starts] + likely_centres(details, pixel, _GUESSES)
    nearer = (_aligned(details, guess, _REACH)[1] for guess in guesses)
    ranked = sorted((_aligned(details, guess, _REACH / 2) for guess in nearer), reverse=True)
    centres: list[Circles] = []
    for score, circles in ranked:
        if score >= _RIVAL * ranked[0][0] and all(math.dist(circles[:2], other[:2]) > 3 for other in centres):
            centres.append(circles)
    return [refined(details, circles, _REACH / 4) for circles in centres[:_CENTRES]]


def refined(details: Sequence[Floats], circles: Circles, reach: float) -> Circles:
    """Move the centre, at first by up to `reach`, until it rests."""
    for _ in range(12):
        last, circles = circles, _aligned(details, circles, reach)[1]
        moved = math.dist(last[:2], circles[:2])
        if moved < 0.03 and reach < 0.5:
            break
        reach = min(max(2 * moved, 0.3), _REACH)
    return circles


def _aligned(details: Sequence[Floats], circles: Circles, reach: float) -> tuple[float, Circles]:
    """How well the sectors agree at the best centre within `reach`, and that centre."""
    profiles, angles, _ = cut(details, circles, _SECTORS, max(_DEPTH, max(details[0].shape) // 2))
    length = fft.next_fast_len(profiles.shape[2] + 3 * _REACH, real=True)
    spectra = fft.rfft(profiles, length)
    one = np.repeat(np.arange(_SECTORS), len(_PARTNERS))
    other = (one + np.tile(_PARTNERS, _SECTORS)) % _SECTORS
    if circles.seam is not None:  # near which half circles shift, and beyond which they differ
        sides = np.sin(angles - circles.seam)
        alike = (sides[one] * sides[other] > 0) & (np.minimum(abs(sides[one]), abs(sides[other])) > 0.25)
        one, other = (one[alike], other[alike]) if alike.sum() > _SECTORS else (one, other)
    agreement = fft.fftshift(fft.irfft((spectra[one] * spectra[other].conj()).sum(1), _FINE * length), 1)
    moves = np.linspace(-reach, reach, _MOVES, dtype=np.float32)
    down, across = (_FINE * (part(angles[one]) - part(angles[other])) for part in (np.sin, np.cos))
    shifts = down[:, None, None] * moves[:, None] + across[:, None, None] * moves + _FINE * length // 2
    pairs, _ = np.indices((len(one), _MOVES**2), np.float32)
    scores = cv2.remap(agreement, shifts.reshape(pairs.shape), pairs, cv2.INTER_CUBIC).sum(0)
    y, x = (float(moves[n]) for n in divmod(int(scores.argmax()), _MOVES))
    moved = circles._replace(
        row=circles.row + y / circles.pixel[0], column=circles.column + x / circles.pixel[1]
    )
    return float(scores.max() / (np.square(profiles).sum() + 1e-30)), moved
