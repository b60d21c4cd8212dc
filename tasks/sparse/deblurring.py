"""Lou, Bertozzi and Soatto, "Direct Sparse Deblurring": what codes a blurred patch in blurred atoms
also codes the sharp one in sharp atoms. Atoms under several blurs make it blind.
"""

import numpy as np

from clearstack.tasks.inverse.blur import Blur
from clearstack.tasks.inverse.problem import Problem, Solver
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.patches.aggregation import add_patches, average, blank_canvas, take_patches
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.grain import WHITE
from clearstack.tasks.sparse.dictionary import middles
from clearstack.tasks.sparse.pursuit import matching_pursuit

_BEYOND = 1  # pixels: the first patches start outside, so that no pixel has only a rim
_JURY = 2048  # patches, which choose among the PSFs
_TAPER = np.kaiser(PATCH, 4).astype(np.float32)  # a patch's rim was blurred with what lies outside it
_TOLERANCE = 1.25  # times the energy of a patch's noise
_SOFTNESS = 1.0  # a patch that takes so many more atoms has 1 / e of the weight
_BATCH = 16384


def blurred_and_sharp(atoms: Floats, psf: Floats) -> tuple[Floats, Floats]:
    """The middles, less the blurred one's mean and over its norm. The blur is one small matrix."""
    side = atoms.shape[1]
    blur = Blur(psf, 1, (1, side, side))
    points = np.eye(side * side, dtype=np.float32).reshape(-1, side, side)
    padded = np.pad(points, [(0, 0), *blur.padding[1:]], "edge")
    (top, _), (left, _) = blur.padding[1:]
    matrix = middles(blur.forward(padded)[:, top : top + side, left : left + side])
    batches = np.array_split(atoms.reshape(len(atoms), -1), 16)  # as float32, all would be large
    blurred = np.concatenate([batch.astype(np.float32) @ matrix for batch in batches])
    means = blurred.mean(1, keepdims=True)
    norms = np.linalg.norm(blurred - means, axis=1, keepdims=True) + np.float32(1e-9)
    return (blurred - means) / norms, (middles(atoms) - means) / norms


def deblur(problem: Problem) -> Floats:
    """Deblur (t, y, x), by coding each 8x8 patch in the problem's atoms."""
    frames = np.pad(problem.filled(), [(0, 0), (_BEYOND, PATCH), (_BEYOND, PATCH)], "symmetric")
    places = np.arange(frames.size, dtype=np.int32).reshape(frames.shape)[:, : 1 - PATCH, : 1 - PATCH].ravel()
    tolerance = _TOLERANCE * (PATCH * problem.level) ** 2
    blurred, sharp = _likeliest(
        problem, take_patches(frames, places[:: len(places) // _JURY | 1], PATCH), tolerance
    )
    canvas = blank_canvas(frames.shape, _TAPER)
    for corners in np.array_split(places, -(-len(places) // _BATCH)):
        patches = take_patches(frames, corners, PATCH)
        means = patches.mean(1, keepdims=True)
        codes = matching_pursuit(blurred, patches - means, tolerance)
        patches = (codes.synthesis(sharp) + means).reshape(-1, PATCH, PATCH) * np.outer(_TAPER, _TAPER)
        add_patches(canvas, corners, patches, np.exp(-codes.counts / _SOFTNESS, dtype=np.float32))
    return average(canvas, frames, frames, WHITE.louder(problem.span))[:, _BEYOND:-PATCH, _BEYOND:-PATCH]


def _likeliest(problem: Problem, jury: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """The atoms under each PSF that many of some patches choose."""
    assert problem.atoms is not None
    pairs = [blurred_and_sharp(problem.atoms, psf) for psf in (problem.psf, *problem.other_psfs)]
    if len(pairs) > 1:
        joint = np.concatenate([blurred for blurred, _ in pairs])
        codes = matching_pursuit(joint, jury - jury.mean(1, keepdims=True), tolerance, 1)
        votes = np.bincount(
            codes.atoms[:, 0] // len(problem.atoms), np.abs(codes.coefficients[:, 0]), len(pairs)
        )
        pairs = [pair for pair, count in zip(pairs, votes, strict=True) if count >= 0.6 * votes.max()]
    blurred, sharp = map(np.concatenate, zip(*pairs, strict=True))
    return blurred, sharp


SPARSE = Solver(deblur, (0, 8), (700, 60), (2e4, 2e4), deep=False)
