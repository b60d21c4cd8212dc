"""Whether rings are the half circles of a half-turn scan, where these meet, and whether they have tails."""

import math
from collections.abc import Sequence

import numpy as np

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.rings.circles import Circles
from clearstack.tasks.rings.detail import fine_detail
from clearstack.tasks.rings.painting import Painter
from clearstack.tasks.rings.sectors import cut

_SEAMS = 32  # that are tried in half a turn
_SURE = 8  # deviations
_ALIKE = 0.6  # the correlation of two halves that make whole circles
_DEPTH = 400  # pixels, of the radii that are compared
_NEAR = 128  # pixels, within which the seam is fitted


def with_seam(details: Sequence[Floats], circles: Circles) -> Circles:
    """The same circles, parted where the rings of their halves differ most, if they do differ."""
    profiles, angles, _ = cut(details, circles, 2 * _SEAMS, _DEPTH)
    profiles = profiles.reshape(len(angles), -1)
    seen = (profiles != 0).astype(np.float32)
    # Neighbours share the object too.
    distant = np.abs(np.sin((angles[:, None] - angles) / 2)) > 2.5 * np.sin((angles[1] - angles[0]) / 2)
    seams = np.arange(_SEAMS) * math.pi / _SEAMS
    sides = np.sin(angles - seams[:, None]) > 0
    together = sides[:, None] == sides[..., None]
    products, counts = (
        np.array([(values @ values.T * distant * pairs).sum((1, 2)) for pairs in (together, ~together)])
        for values in (profiles, seen)
    )
    within, between = products / np.maximum(counts, 1)
    chance = np.square(profiles).sum() / max(seen.sum(), 1) * np.sqrt((2 / np.maximum(counts, 1)).sum(0))
    scores = (within - between) / (chance + 1e-30)
    best = int(scores.argmax())
    parted = scores[best] > _SURE and between[best] < _ALIKE * within[best]
    return circles._replace(seam=float(seams[best])) if parted else circles


def fitted_seam(detail: Floats, circles: Circles, inner: int, rings: Floats) -> Circles:
    """The seam nearby, with tails or without, at which these `rings` (arc, bin) look most like the detail."""
    rows, columns = (
        slice(max(middle - _NEAR, 0), min(middle + _NEAR, side))
        for place, side in zip(circles[:2], detail.shape, strict=True)
        for middle in [int(np.clip(place, 0, side))]
    )
    difference = rings - rings.mean(0)

    def likeness(tried: Circles) -> float:
        drawn = fine_detail(Painter(tried, inner, rows, columns)(difference))
        return float(np.vdot(drawn, detail[rows, columns]) / (np.linalg.norm(drawn) + 1e-20))

    fits = []
    for tails in (False, True):
        best = circles._replace(tails=tails)
        score = likeness(best)
        for degrees in (4, 2, 1, 0.5):
            turned = [best._replace(seam=(best.seam or 0) + math.radians(way)) for way in (-degrees, degrees)]
            score, best = max((score, best), *((likeness(one), one) for one in turned))
        fits.append((score, best))
    return max(fits)[1]
