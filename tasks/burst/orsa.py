"""The multi-image ORSA of Algorithm 1: one dominant plane for all shots, with no threshold to choose.

Four points of the reference give a homography for each shot. Each is scored by the number of false alarms of
its most meaningful subset, and the four points with the least product win.
"""

import math
from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from clearstack.tasks.burst.pictures import Homography, projected
from clearstack.tasks.kernels.jit import Flags, Floats, Offsets

TRIALS = 120
_FINEST = 0.1  # pixels; SIFT gives some points twice, and their error of 0 would outweigh all
_FEWEST = 10


def dominant_plane(points: Floats, matches: Sequence[Floats], area: float) -> list[Homography | None]:
    """For each shot's `matches` of the reference's `points`, its homography, if it has a meaningful one."""
    seen = np.array([~np.isnan(found[:, 0]) for found in matches]).reshape(len(matches), len(points))
    # With many shots hardly a point is common to all, so the commoner ones are drawn more often.
    odds = seen.sum(0, dtype=float) ** 2
    rng, pool = np.random.default_rng(0), np.flatnonzero(odds)
    least, subsets = 0.0, list[Offsets]()
    for trial in range(TRIALS if len(pool) >= _FEWEST else 0):
        if trial > 0.85 * TRIALS and subsets:  # the last trials draw from the best plane so far
            pool = np.unique(np.concatenate(subsets))
        four: Any = rng.choice(pool, 4, replace=False, p=odds[pool] / odds[pool].sum())
        scores = [_most_meaningful(points, found, four, area) for found in matches]
        if (joint := sum(score for score, _ in scores)) < least:
            least, subsets = joint, [subset for _, subset in scores]
    if not subsets:
        return [None] * len(matches)
    votes = np.bincount(np.concatenate(subsets), minlength=len(points))
    judged = seen[[len(subset) > 0 for subset in subsets]].sum(0)
    chosen = 2 * votes > judged
    # A meaningful subset may still take in a plane close by, whose points stray in most shots.
    planes = [
        (found, _fit(points, found, chosen & known))
        for found, known, subset in zip(matches, seen, subsets, strict=True)
        if len(subset)
    ]
    errors = np.array(
        [np.linalg.norm(projected(h, points) - found, axis=1) for found, h in planes if h is not None]
    )
    if len(errors):
        strays = errors > 4 * np.nanmedian(errors[:, chosen])
        chosen &= 2 * strays.sum(0) <= np.isfinite(errors).sum(0)
    return [_fit(points, found, chosen & known) for found, known in zip(matches, seen, strict=True)]


def log_false_alarms(errors: Floats, area: float) -> Floats:
    """Of the subsets of the best 5, 6, ... of these sorted errors: (n - 4) C(n, k) C(k, 4) alpha^(k - 4)."""
    n, k = len(errors), np.arange(5, len(errors) + 1)
    factorials = np.concatenate([[0], np.cumsum(np.log(np.arange(1, n + 1)))])
    choices = factorials[n] - factorials[n - k] - factorials[k - 4] - factorials[4]
    rigidity = np.pi * np.maximum(errors[4:], _FINEST) ** 2 / area
    return np.asarray(math.log(n - 4) + choices + (k - 4) * np.log(rigidity))


def _most_meaningful(points: Floats, found: Floats, four: Offsets, area: float) -> tuple[float, Offsets]:
    known = np.flatnonzero(~np.isnan(found[:, 0])).astype(np.int32)
    if len(known) < _FEWEST or np.isnan(found[four]).any():
        return 0.0, known[:0]
    with np.errstate(all="ignore"):  # four points on a line
        moved = projected(np.asarray(cv2.getPerspectiveTransform(points[four], found[four])), points[known])
        errors = np.nan_to_num(np.linalg.norm(moved - found[known], axis=1), nan=area).clip(max=area)
    order = np.argsort(errors, kind="stable")
    alarms = log_false_alarms(errors[order], area)
    best = int(alarms.argmin())
    return (float(alarms[best]), known[order[: best + 5]]) if alarms[best] < 0 else (0.0, known[:0])


def _fit(points: Floats, found: Floats, chosen: Flags) -> Homography | None:
    if chosen.sum() < _FEWEST:
        return None
    homography: Any = cv2.findHomography(points[chosen], found[chosen], cv2.LMEDS)[0]
    return None if homography is None else np.asarray(homography)
