"""The nonlocal graph: each pixel is linked to those whose surroundings look most like its own."""

from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats, Offsets, kernel
from clearstack.tasks.kernels.vector import first, fma, load, splat, total
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.matching import SMALLEST_FRAME, Search, match
from clearstack.tasks.patches.tracks import Motion

_FAINTEST = 20.0  # as an exponent: a weight never becomes a slow denormal


class Graph(NamedTuple):
    """Weighted links between the pixels of (t, y, x), as (pixel, link)."""

    neighbours: Offsets  # flat
    weights: Floats

    def joined(self, other: "Graph") -> "Graph":
        return Graph(np.hstack([self.neighbours, other.neighbours]), np.hstack([self.weights, other.weights]))

    def mean(self, frames: Floats) -> Floats:
        """The weighted mean of each pixel's neighbours, and of itself with the weight of the best."""
        sums = np.einsum("nk,nk->n", self.weights, frames.take(self.neighbours)) + frames.ravel()
        return np.asarray(sums / (self.weights.sum(1) + 1)).reshape(frames.shape)


def lattice(shape: tuple[int, ...], weight: float = 1.0) -> Graph:
    """The next pixel down and across, on which the nonlocal gradient is the ordinary one."""
    places = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    beyond = np.pad(places, [(0, 0), (0, 1), (0, 1)], "edge")
    neighbours = np.stack([beyond[:, 1:, :-1].ravel(), beyond[:, :-1, 1:].ravel()], 1)
    return Graph(neighbours, np.full(neighbours.shape, weight, np.float32))


def weighed(neighbours: Offsets, distances: Floats, h: float) -> Graph:
    """exp(-distance / h^2), in place of the mean square `distances`. Each pixel's best link has 1."""
    distances -= distances.min(1, keepdims=True)
    distances *= np.float32(-1 / h**2)
    return Graph(neighbours, np.exp(distances.clip(-_FAINTEST, out=distances), out=distances))


def alike(guide: Floats, motion: Motion, links: int, side: int, reach: int, h: float) -> Graph:
    """Link each pixel to those with the most similar patches of an odd `side`, up to `reach` pixels away."""
    length, height, width = guide.shape
    half = side // 2
    padding = [(0, 0), *((half, max(PATCH, SMALLEST_FRAME - own)) for own in (height, width))]
    padded = np.pad(guide, padding, "reflect")
    pixels = np.arange(guide.size, dtype=np.int32).reshape(guide.shape)
    centres = np.pad(pixels, [(0, 0), *((0, sum(sides)) for sides in padding[1:])], "reflect")
    search = Search(links + 1, 1, 1, 1, int(length > 1), links // 2, 0.0, side=side).within(reach)
    taper = np.exp(-0.5 * ((np.arange(PATCH) - half) / (0.35 * side)) ** 2) * (np.arange(PATCH) < side)
    neighbours = np.empty((guide.size, links), np.int32)
    distances = np.empty(neighbours.shape, np.float32)
    for t in range(length):
        corners = match(padded, motion, search, within=np.s_[t : t + 1, :, :]).corners
        row, column = np.divmod(corners[:, 0] % padded[0].size, padded.shape[2])
        corners = corners[(row < height) & (column < width)]
        _link(padded, centres.ravel(), corners, (taper / taper.sum()).astype("f4"), neighbours, distances)
    return weighed(neighbours, distances, h)


@kernel
def _link(
    frames: Floats, centres: Offsets, corners: Offsets, taper: Floats, neighbours: Offsets, distances: Floats
) -> None:
    width = frames.shape[2]
    for group in range(len(corners)):
        own = corners[group, 0]
        for link in range(neighbours.shape[1]):
            other, sums = corners[group, link + 1], splat(0)
            for row in range(PATCH):
                difference = load(frames, own + row * width) - load(frames, other + row * width)
                sums = fma(difference * splat(taper[row]), difference, sums)
            neighbours[centres[own], link] = centres[other]
            distances[centres[own], link] = first(total(sums * load(taper, 0)))
