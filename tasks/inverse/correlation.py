"""The multi-patch correlation model of the collaborative adaptive Wiener filter.

A group's covariance, s E (x) R + I, is diagonal in the eigenvectors of E, which correlates its patches, and
of R, which correlates the pixels of each. With the group as a matrix, solving it takes four small products.

Two things are not as printed. E falls with D / alpha, since D is in deviations of the noise already. And s
allows for the variance that the mean of a group hides. As printed, the paper's tables are missed by 1 dB.
"""

from typing import Any, NamedTuple

import cv2
import numpy as np

from clearstack.tasks.kernels.eigen import symmetric_eigen
from clearstack.tasks.kernels.jit import Flags, Floats

_HIDDEN = 0.75  # of the variance that the pixels of a patch share
_FAINTEST = 0.02  # the least variance that the signal is taken to have
_STEPS = 8  # of conjugate gradients, for a group that lacks samples


class Parameters(NamedTuple):
    side: int
    reach: int  # of the search
    patches: int
    rho: float  # the correlation of neighbouring pixels
    alpha: float  # how slowly that of two patches falls with their distance
    offset: float  # of that distance
    aggregates: bool


# Table 1.
LIGHT_NOISE = Parameters(3, 8, 10, 0.65, 2.0, 0.25, aggregates=True)
HEAVY_NOISE = Parameters(5, 5, 10, 0.70, 1.4, 0.50, aggregates=True)
BLUR = Parameters(9, 4, 8, 0.65, 1.2, 0.0, aggregates=False)


class PatchModel(NamedTuple):
    """Of one patch, from a picture of unit variance."""

    values: Floats  # of R
    vectors: Floats
    cross: Floats  # P, between the blurred pixels and the true ones
    spread: float  # the variance that a patch shows around its own mean

    @staticmethod
    def of(psf: Floats, parameters: Parameters) -> "PatchModel":
        side, (height, width) = parameters.side, psf.shape
        y, x = np.ogrid[1 - side - height : side + height, 1 - side - width : side + width]
        offsets = np.indices((side, side)).reshape(2, -1)
        apart = offsets[:, :, None] - offsets[:, None]
        odd = np.pad(psf, [(0, 1 - height % 2), (0, 1 - width % 2)])
        cross = cv2.filter2D(parameters.rho ** np.hypot(y, x), -1, odd[::-1, ::-1].astype(np.float64))
        own = cv2.filter2D(cross, -1, odd.astype(np.float64))
        places = apart[0] + len(y) // 2, apart[1] + x.size // 2
        values, vectors = np.linalg.eigh(own[places])
        spread = float(values.mean() - _HIDDEN * own[places].mean())
        values, vectors, cross = (
            array.astype(np.float32) for array in (values.clip(0), vectors, cross[places])
        )
        return PatchModel(values, vectors, cross, spread)


class Covariance:
    """Of a batch of `groups` (group, patch, pixel), of which the `missing` samples hold guesses."""

    def __init__(
        self, groups: Floats, missing: Flags | None, model: PatchModel, parameters: Parameters
    ) -> None:
        self._model, self._missing = model, missing
        self.means = groups.mean((1, 2), keepdims=True)
        self.centred = centred = groups - self.means
        products = centred @ centred.mT.copy()  # BLAS is slow at so small a symmetric product
        squares = products.diagonal(0, 1, 2)
        distances = np.sqrt(
            (squares[:, None] + squares[..., None] - 2 * products).clip(0) / (2 * groups.shape[2])
        )
        likeness = np.exp((distances - parameters.offset).clip(0) / -parameters.alpha)
        variances = (squares.mean(1) / groups.shape[2] - 1).clip(_FAINTEST) / model.spread
        values, self._vectors = symmetric_eigen(likeness)
        values = values.clip(0) * variances[:, None]
        self.between = self._vectors * values[:, None] @ self._vectors.mT  # s E
        self._gains = 1 / (values[..., None] * model.values + 1)

    def _apply(self, groups: Floats, which: Any, gains: Floats) -> Floats:
        across, within = self._vectors[which], self._model.vectors
        return times(across @ (across.mT @ times(groups, within) * gains), within.T)

    def solve(self, right: Floats) -> Floats:
        """With the missing samples left out. What little weight remains on them falls on their guesses."""
        answer = self._apply(right, slice(None), self._gains)
        if self._missing is None:
            return answer
        some = np.flatnonzero(self._missing.any((1, 2)))
        missing, gains, rest = self._missing[some], self._gains[some], answer[some]
        # The right side is free where a sample is missing. Conjugate gradients move it until its weight is 0.
        direction, last = np.zeros_like(rest), np.ones(1, np.float32)
        for _ in range(_STEPS if len(some) else 0):
            guess = self._apply(rest * missing, some, 1 / gains) * missing
            size = inner(rest, guess) + np.float32(1e-20)
            direction, last = guess + size / last * direction, size
            change = self._apply(direction, some, gains)
            rest -= change * (size / (inner(direction, change) + np.float32(1e-12)))
        answer[some] = rest
        return answer


def times(groups: Floats, matrix: Floats) -> Floats:
    return (groups.reshape(-1, len(matrix)) @ matrix).reshape(groups.shape)


def inner(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("gpk,gpk->g", a, b)[:, None, None])
