"""Cutting detail into sectors around a centre. What all of them have at one radius is round."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.rings.circles import Circles

_RAYS = 512  # at most
_WITNESSES, _FEWEST = 32, 10  # sectors
_APART = 6  # pixels: narrower sectors share their noise and their texture


class Sectors(NamedTuple):
    profiles: Floats  # (sector, detail, radius), and 0 where nothing was seen
    angles: Floats
    arcs: Floats  # the length of a sector's, at each radius


def cut(details: Sequence[Floats], circles: Circles, count: int, depth: float = math.inf) -> Sectors:
    """The radial profiles of `count` sectors, for the first `depth` radii that the slice has."""
    shape = details[0].shape
    (inner, outer), (first, sweep) = circles.radii_within(shape), circles.angles_within(shape)
    radii = np.arange(inner, min(outer, inner + depth), dtype=np.float32)
    rays = _RAYS if len(radii) > _RAYS // 2 else _RAYS // 2
    angles = (first + sweep * (np.arange(rays) + 0.5) / rays).astype(np.float32)
    rows = np.outer(np.sin(angles) / circles.pixel[0], radii) + circles.row
    columns = np.outer(np.cos(angles) / circles.pixel[1], radii) + circles.column
    polar = (cv2.remap(detail, columns, rows, cv2.INTER_LINEAR) for detail in details)
    profiles = np.stack([one.reshape(count, -1, len(radii)).mean(1) for one in polar], 1)
    # Near the centre many rays cross the same few pixels.
    profiles *= np.sqrt(np.minimum(radii * sweep / rays, 1))
    return Sectors(profiles, angles.reshape(count, -1).mean(1), radii * sweep / count)


def roundness(details: Sequence[Floats], circles: Circles) -> Floats:
    """Student's t of the sectors, as (detail, radius). An edge or a plate is in too few to raise it."""
    profiles, angles, lengths = cut(details, circles, _WITNESSES)
    arcs = np.broadcast_to(circles.arc_at(np.sin(angles), np.cos(angles)), angles.shape)
    parts = [profiles, *(profiles[arcs == arc] for arc in range(circles.arcs * (circles.arcs > 1)))]
    scores = np.zeros(profiles.shape[1:])
    for part in parts:
        seen = part != 0
        count = np.maximum(seen.sum(0), 1)
        for values in (part, ndimage.gaussian_filter1d(part, 1.2) * seen):
            mean = values.sum(0) / count
            spread = np.square((values - mean) * seen).sum(0) / count
            # As the normal deviate that is as rare, so that few sectors must agree better than many.
            deviates = np.sqrt((count - 1.5).clip(0) * np.log1p(mean * mean / (spread + 1e-6)))
            scores = np.maximum(scores, deviates * (count >= _FEWEST))
    return np.asarray(scores * np.sqrt(np.minimum(lengths / _APART, 1)))
