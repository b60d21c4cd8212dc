"""Lou, Bertozzi and Soatto, "Direct Sparse Deblurring": what codes a blurred patch in blurred atoms
also codes the sharp one in sharp atoms. Atoms under several blurs make it blind.
"""

import numpy as np

from clearstack.tasks.aggregation import add_patches, average, flat_canvas, take_patches
from clearstack.tasks.distances import PATCH
from clearstack.tasks.grain import WHITE
from clearstack.tasks.inverse.blur import Blur
from clearstack.tasks.inverse.problem import Problem
from clearstack.tasks.jit import Floats
from clearstack.tasks.matching import in_plane, references
from clearstack.tasks.sparse.dictionary import middles
from clearstack.tasks.sparse.pursuit import matching_pursuit

_STEP = 2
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
    parts = np.array_split(atoms.reshape(len(atoms), -1), 16)  # as float32, all would be large
    blurred = np.concatenate([part.astype(np.float32) @ matrix for part in parts])
    means = blurred.mean(1, keepdims=True)
    norms = np.linalg.norm(blurred - means, axis=1, keepdims=True) + np.float32(1e-9)
    return (blurred - means) / norms, (middles(atoms) - means) / norms


def deblur(problem: Problem) -> Floats:
    assert problem.atoms is not None
    pairs = [blurred_and_sharp(problem.atoms, psf) for psf in (problem.psf, *problem.other_psfs)]
    blurred, sharp = map(np.concatenate, zip(*pairs, strict=True))
    _, height, width = problem.frames.shape
    frames = np.pad(
        problem.filled(), [(0, 0), *((0, max(PATCH - side, 0)) for side in (height, width))], "edge"
    )
    starts = references(frames.shape, in_plane(8, _STEP, (1, 1)), np.s_[:, :, :], problem.origin)
    canvas, everywhere = flat_canvas(frames.shape, PATCH), np.ravel_multi_index(tuple(starts.T), frames.shape)
    for corners in np.array_split(everywhere.astype(np.int32), -(-len(starts) // _BATCH)):
        patches = take_patches(frames, corners, PATCH)
        means = patches.mean(1, keepdims=True)
        codes = matching_pursuit(blurred, patches - means, _TOLERANCE * (PATCH * problem.level) ** 2)
        weights = np.exp(-codes.counts / _SOFTNESS, dtype=np.float32)
        add_patches(canvas, corners, (codes.synthesis(sharp) + means).reshape(-1, PATCH, PATCH), weights)
    return average(canvas, frames, frames, WHITE.louder(problem.span))[:, :height, :width]
