"""Links between patches that are alike once brought to a canonical rotation and scale (section 4.2.1).

As in SIFT, a pixel's scale is that of its strongest Laplacian, and its direction that of the gradient.
Noise blurs a scale more than a direction. So a patch is offered both at its scale and as it is, and looks
for matches as it is: as in the paper, a match is never enlarged.
"""

import itertools
from typing import NamedTuple

import cv2
import numpy as np

from clearstack.tasks.kernels.jit import Floats, Offsets, Waves, kernel
from clearstack.tasks.patches.distances import insert_sorted

_SCALES = (1.26, 1.5)
_BLUR = 1.3  # for the direction, at a scale of 1
_RADIUS, _TAPER = 4.2, 2.5
_BLOCK = 16  # pixels that share their candidates
_REACH = 20


class Links(NamedTuple):
    """(y, x, link). An offset from a pixel, as x + iy, times the `turns`, is one from its neighbour."""

    neighbours: Offsets
    distances: Floats
    turns: Waves


def invariant_links(frame: Floats, links: int, unit: float = 1.0, step: int = 1) -> Links:
    """Find the links of every `step`th pixel of a frame, whose finest detail is `unit` pixels wide."""
    poses = _poses(frame, unit)
    patches = np.stack([canonical_patches(frame, pose) for pose in poses])
    places = np.arange(poses.size, dtype=np.int32).reshape(poses.shape)
    own_places, own_patches = places[0, ::step, ::step], patches[0, ::step, ::step]
    found, distances = own_places[..., None].repeat(links, 2), np.full((*own_places.shape, links), 1e30, "f4")
    for y, x in itertools.product(*(range(0, side, _BLOCK) for side in frame.shape)):
        block = np.s_[y // step : (y + _BLOCK) // step, x // step : (x + _BLOCK) // step]
        around = np.s_[:, max(y - _REACH, 0) : y + _BLOCK + _REACH, max(x - _REACH, 0) : x + _BLOCK + _REACH]
        centre = patches[0, y, x]  # which keeps the products within float32's precision
        own, others = (
            (some - centre).reshape(-1, len(centre)) for some in (own_patches[block], patches[around])
        )
        costs = (-2 * own) @ others.T
        costs += np.einsum("nk,nk->n", others, others)
        _keep_nearest(
            costs, own_places[block].ravel(), places[around].ravel(), found[block], distances[block]
        )
    return Links(found % frame.size, distances, poses.take(found) / poses[0, ::step, ::step, None])


def _poses(frame: Floats, unit: float) -> Waves:
    """The direction of each pixel times `unit`, and the same times its scale."""
    blurs = [cv2.GaussianBlur(frame, (0, 0), _BLUR * unit * scale) for scale in (1, *_SCALES)]
    gradients = [cv2.Sobel(blur, -1, 1, 0) + 1j * cv2.Sobel(blur, -1, 0, 1) for blur in blurs]
    responses = [np.abs(cv2.Laplacian(blur, -1)) * s**2 for blur, s in zip(blurs[1:], _SCALES, strict=True)]
    level = np.argmax(responses, axis=0)
    directions = np.exp(1j * np.angle([gradients[0], np.choose(level, gradients[1:])]))
    directions[1] *= np.take(_SCALES, level)
    return np.asarray(unit * directions, np.complex64)


def canonical_patches(frame: Floats, poses: Waves) -> Floats:
    """(y, x, sample): a ring around each pixel, tapered so that a squared distance is a mean."""
    y, x = np.indices(frame.shape, np.float32)
    steps = range(-int(_RADIUS), int(_RADIUS) + 1)
    disc = [complex(a, b) for a in steps for b in steps if 0 < abs(complex(a, b)) <= _RADIUS]
    taper = np.exp(-0.5 * (np.abs(disc) / _TAPER) ** 2)
    out = np.empty((*frame.shape, len(disc)), np.float32)
    for number, (offset, share) in enumerate(zip(disc, taper / taper.sum(), strict=True)):
        moved = poses * offset
        samples = cv2.remap(frame, x + moved.real, y + moved.imag, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT)
        out[..., number] = samples * float(share**0.5)
    return out


@kernel
def _keep_nearest(costs: Floats, own: Offsets, others: Offsets, neighbours: Offsets, best: Floats) -> None:
    """Into (y, x, link), in order, by insertion. After the first few, nearly all fail the one comparison."""
    _, columns, links = best.shape
    for pixel in range(len(own)):
        found, least = neighbours[pixel // columns, pixel % columns], best[pixel // columns, pixel % columns]
        limit = least[links - 1]
        for other in range(len(others)):
            cost = costs[pixel, other]
            if cost < limit and others[other] != own[pixel]:
                insert_sorted(found, least, links - 1, others[other], cost)
                limit = least[links - 1]
